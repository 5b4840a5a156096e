"""How the words after an option are read."""

import argparse
from typing import Any


def whole_number(text: str) -> int:
    """Also reads 1e6 and 1_000_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def assignment(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"write the factor, = and the file, as in animal={text}")
    return name, value


class Contrast(argparse.Action):
    """Reads a name and its weights. Those that are given under one name are tested jointly."""

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: Any = None) -> None:
        name, pairs = words[0], [word.rpartition("=") for word in words[1:]]
        if not pairs or not all(coefficient for coefficient, _, _ in pairs):
            parser.error(f"write a name and weights, as in {flag} late armb=1 armb:week=4")
        weights: Any = {coefficient: weight for coefficient, _, weight in pairs}
        contrasts = vars(namespace).setdefault(self.dest, {})
        if earlier := contrasts.get(name):
            weights = [*earlier, weights] if isinstance(earlier, list) else [earlier, weights]
        contrasts[name] = weights


class Numbers(argparse.Action):
    """Gathers words such as `a=1,2 3 b=4` in a dict of lists."""

    takes_bare_names = False

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: Any = None) -> None:
        found, name = vars(namespace).setdefault(self.dest, {}), ""
        for word in words:
            label, _, text = word.rpartition("=")
            numbers = _numbers(text)
            if self.takes_bare_names and not label and not numbers:
                label = word
            elif not (numbers and (label or name)):
                raise argparse.ArgumentError(self, f"write it as {self.metavar}, not as {word}")
            if label in found:
                raise argparse.ArgumentError(self, f"{label} is given twice")
            name = label or name
            found.setdefault(name, []).extend(numbers)


class Sizes(Numbers):
    """A factor with no numbers is the one whose size is to be found."""

    takes_bare_names = True


class Terms(argparse.Action):
    """Gathers the names of terms in a list, or the weights `a=1 b=4` of a contrast in a dict."""

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: Any = None) -> None:
        earlier, parts = vars(namespace).get(self.dest, []), [x.rpartition("=") for x in words]
        weights = {name: _numbers(x)[0] for name, _, x in parts if name and len(_numbers(x)) == 1}
        if isinstance(earlier, dict) or (weights and (earlier or len(weights) < len(words))):
            raise argparse.ArgumentError(self, "give names of terms, or one contrast's weights")
        setattr(namespace, self.dest, weights or [*earlier, *words])


def _numbers(text: str) -> list[float]:
    """Those that commas or spaces part, or none if anything else is there."""
    try:
        return [float(x) for x in text.replace(",", " ").split()]
    except ValueError:
        return []
