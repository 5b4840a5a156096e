"""The steps that every command takes: read, recognise, fit, infer, describe.

A command reads its table and recognises a `Design` in it. `run` does the rest.
"""

import abc
import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, overload

import jax

from jvarcomp.analyze.options import Options, sentence
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.report.description import Description, Fitted, Inference, Section
from jvarcomp.analyze.report.result import Result
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.core.checks import Refusal

P = ParamSpec("P")
T = TypeVar("T")


class Design(abc.ABC):
    """A table, recognised as the data of a model."""

    @abc.abstractmethod
    def fit(self) -> Fitted:
        """Fit the model, or raise an `InputError` that names what in the table prevents it."""

    @abc.abstractmethod
    def infer(self, fitted: Fitted) -> Inference:
        """Find how uncertain the estimates are, and run the tests."""

    @abc.abstractmethod
    def describe(self, fitted: Fitted) -> Description:
        """Put the fit in the user's words."""

    def figures(self, fitted: Fitted, inference: Inference) -> list[Section]:
        """The figures that the design's field reports, if any."""
        return []

    def result(
        self, fitted: Fitted, inference: Inference, description: Description, options: Options
    ) -> Result:
        """The report. A command may return a subclass that answers further questions."""
        return Result(fitted, inference, description, options)


def run(design: Design, options: Options) -> Result:
    """Take a design through the remaining steps."""
    fitted = design.fit()
    inference = design.infer(fitted)
    sections = [*design.figures(fitted, inference), *inference.sections]
    inference = inference._replace(sections=sections)
    return design.result(fitted, inference, design.describe(fitted), options)


@contextlib.contextmanager
def front_end() -> Iterator[None]:
    """Run on NumPy, in float64 whatever the caller's setting. It is also a decorator.

    A design that the engine refuses is the user's bad input, and becomes an `InputError`.
    """
    try:
        with jax.enable_x64(True), on_numpy():
            yield
    except Refusal as error:
        raise InputError(sentence(error)) from error


@overload
def analysis(command: Callable[P, T], /) -> Callable[P, T]: ...
@overload
def analysis(**defaults: Any) -> Callable[[Callable[P, T]], Callable[P, T]]: ...
def analysis(command: Any = None, /, **defaults: Any) -> Any:
    """Make public a function that ends in `**common: Unpack[Common]`, with these `defaults`.

    It runs in `front_end`, and `help()` lists the common options.
    """
    if command is None:
        return functools.partial(analysis, **defaults)
    own = inspect.signature(command)
    common = [
        x.replace(default=defaults.get(name, x.default))
        for name, x in inspect.signature(Options).parameters.items()
    ]
    signature = own.replace(parameters=[*list(own.parameters.values())[:-1], *common])

    @functools.wraps(command)
    def call(*arguments: Any, **named: Any) -> Any:
        for name in named.keys() - signature.parameters.keys():
            raise TypeError(f"{command.__name__}() got an unexpected keyword argument {name!r}")
        with front_end():
            return command(*arguments, **defaults | named)

    call.__signature__ = signature  # type: ignore[attr-defined]
    shared_help = inspect.cleandoc(Options.__doc__ or "").replace("\n", "\n    ")
    call.__doc__ = f"{inspect.cleandoc(command.__doc__ or '')}\n\n{shared_help}"
    return call
