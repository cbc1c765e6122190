"""Every detector that a site can name has an example in its docstring, and the example is true."""

import doctest
import sys

import pytest

from gridsentry.detect.registry import DETECTORS


@pytest.mark.parametrize("name", DETECTORS)
def test_the_example_runs(name):
    detector = DETECTORS[name]
    names = dict(vars(sys.modules[detector.__module__]))
    # A class's `__doc__` is never inherited, so a parent's example does not count.
    example = doctest.DocTestParser().get_doctest(detector.__doc__ or "", names, name, None, 0)
    assert any(step.want for step in example.examples), f"{name} has no example with a result."
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
