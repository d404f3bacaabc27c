"""Every entry point names its options, so that an editor completes them and a misspelling is caught."""

import dataclasses
import inspect
import typing

import pytest

import rfp_torch as rfp
import samplers
from rfp_torch.planning.options import Options, TrainingOptions
from samplers.api.sampling import SampleOptions

from .helpers import LINE

PUBLIC = [getattr(package, name) for package in (rfp, samplers) for name in package.__all__]


def keywords_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.annotation for each in parameters if each.kind == each.KEYWORD_ONLY}


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, PUBLIC)))
def test_no_entry_point_takes_untyped_keywords(function):
    rest = [each for each in inspect.signature(function).parameters.values() if each.kind == each.VAR_KEYWORD]
    assert all(typing.is_typeddict(*typing.get_args(each.annotation)) for each in rest)


def test_the_typed_options_are_those_of_the_signatures():
    assert TrainingOptions.__annotations__ == keywords_of(rfp.solve)
    assert TrainingOptions.__annotations__.keys() == {field.name for field in dataclasses.fields(Options)}
    assert SampleOptions.__annotations__ == keywords_of(samplers.sample)


def test_a_misspelt_option_is_named_with_its_likely_meaning():
    with pytest.raises(TypeError, match=r"minimize\(\) got .* 'max_second'; did you mean 'max_seconds'"):
        rfp.minimize(lambda z: z @ z, LINE, max_second=1)
