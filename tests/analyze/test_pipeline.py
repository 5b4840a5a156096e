"""What every command has by being on the one pipeline."""

import dataclasses
import doctest
import inspect

import pytest

import jvarcomp as jv
from jvarcomp.analyze.options import Common, Options

COMMANDS = ["oneway", "multiway", "profile", "growth", "twoway", "relationship"]


def test_type_checkers_see_every_common_option():
    assert Common.__annotations__ == {x.name: x.type for x in dataclasses.fields(Options)}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_describes_every_argument_and_its_example_runs(name):
    command = getattr(jv.analyze, name)
    described = {
        x for line in command.__doc__.split("\n") for x in line.strip().split(":")[0].split(", ")
    }
    assert set(inspect.signature(command).parameters) <= described
    example = doctest.DocTestParser().get_doctest(command.__doc__, {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_a_misspelt_keyword_is_named():
    with pytest.raises(TypeError, match=r"oneway\(\) got an unexpected keyword argument 'sed'"):
        jv.analyze.oneway("rootstock", "ext4", "rootstock", sed=1)
