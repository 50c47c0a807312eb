"""Options used together give a fit that nothing but the study decides, or a refusal that the manual lists.

The studies and their checks are in `tests/random_studies`. `bench/checks/combinations.py` runs thousands more, and
shows the study behind a seed.
"""

import inspect
import typing
from collections import defaultdict

import pytest
from random_studies import refusals
from random_studies.answers import QUESTIONS
from random_studies.arguments import DIAGNOSTIC, ESTIMATE, PANEL
from random_studies.invariants import check
from random_studies.studies import DEFAULTS, Study

import lagcurve as lc
from lagcurve.learners.registry import NAMES

BATCHES = [range(start, start + 9) for start in range(0, 27, 9)]
SURVEYED = range(600)
"""Seeds whose studies are drawn but not fitted."""


@pytest.mark.parametrize("seeds", BATCHES, ids=str)
def test_options_work_together(seeds):
    results = []
    for study in map(Study.draw, seeds):
        try:
            results.append(check(study))
        except Exception as error:
            error.add_note(str(study))
            raise
    assert results.count("fit") > len(results) / 2, results


KNIFE_EDGES = {
    "a probability equal to the floor": 844,
    "a weight equal to the cap": 1549,
    "TMLE without events": 1286,
    "subgroups without error": 839,
}


@pytest.mark.parametrize("seed", KNIFE_EDGES.values(), ids=list(KNIFE_EDGES))
def test_rounding_decides_nothing(seed):
    assert check(Study.draw(seed)) == "fit"


@pytest.fixture(scope="module")
def studies():
    return [study for study in map(Study.draw, SURVEYED) if not refusals.due(study)]


def choices(annotation):
    """The values that an annotation spells out."""
    if typing.get_origin(annotation) is typing.Literal:
        return set(typing.get_args(annotation))
    return {True, False} if annotation is bool else set().union(*map(choices, typing.get_args(annotation)))


@pytest.mark.parametrize(("function", "draws"), [(lc.Panel, PANEL), (lc.estimate, ESTIMATE)])
def test_every_argument_is_drawn_with_each_of_its_choices(function, draws, studies):
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("panel", None)
    assert set(draws) == set(parameters)
    for name, parameter in parameters.items():
        drawn = {repr(study.given(name)) for study in studies}
        assert drawn - {repr(DEFAULTS[name])}, f"{name} is always at its default"
        mappings = [study.given(name) for study in studies if isinstance(study.given(name), dict)]
        drawn |= {value for mapping in mappings for value in map(repr, mapping.values())}
        assert drawn >= set(map(repr, choices(parameter.annotation))), name
    assert set(DIAGNOSTIC) <= set(ESTIMATE)


def test_every_kind_of_policy_is_drawn_with_each_of_its_arguments(monkeypatch):
    public = [(lc, name) for name in lc.__all__] + [(lc.Policy, name) for name in vars(lc.Policy)]
    makers = {
        (owner, name): maker
        for owner, name in public
        if not name.startswith("_")
        and inspect.isfunction(maker := getattr(owner, name))
        and maker.__module__.startswith("lagcurve.policies")
    }
    used = defaultdict(set)

    def recording(name, maker):
        def call(*arguments, **keywords):
            used[name].update(inspect.signature(maker).bind(*arguments, **keywords).arguments)
            return maker(*arguments, **keywords)

        return call

    for (owner, name), maker in makers.items():
        monkeypatch.setattr(owner, name, recording(name, maker))
    for seed in SURVEYED:
        Study.draw(seed)
    assert used == {name: set(inspect.signature(maker).parameters) for (_, name), maker in makers.items()}
    assert {"static", "during", "since"} <= set(used)


def test_every_learner_is_drawn_and_the_default_often(studies):
    assert {each for study in studies for each in study.learners() if isinstance(each, str)} == set(NAMES)
    assert any(study.estimators() for study in studies)
    quick = [Study.draw(seed) for seeds in BATCHES for seed in seeds]
    assert sum(study.given("learner") == DEFAULTS["learner"] for study in quick) >= len(quick) / 6


def test_most_studies_are_not_refused_and_many_get_unrelated_ids(studies):
    assert len(studies) > 0.85 * len(SURVEYED)
    assert sum(not study.draws_by_id for study in studies) > len(studies) / 2


def test_every_table_of_a_fit_is_compared():
    methods = inspect.getmembers(lc.Fit, inspect.isfunction)
    returns = {name: str(inspect.signature(each).return_annotation) for name, each in methods}
    tables = {name for name, kind in returns.items() if "Frame" in kind and not name.startswith("_")}
    assert "curves" in tables and tables <= set(QUESTIONS)


def test_the_manual_lists_the_refusals_that_the_draws_know():
    assert refusals.in_the_manual() == [*refusals.ALWAYS, *refusals.SOMETIMES]


def test_what_the_manual_always_refuses_is_refused_in_its_words():
    wanted = set(refusals.ALWAYS)
    for study in (Study.draw(seed, heedless_share=1) for seed in range(3000)):
        if not wanted.isdisjoint(refusals.due(study)):
            wanted.discard(check(study))
        if not wanted:
            break
    assert not wanted
