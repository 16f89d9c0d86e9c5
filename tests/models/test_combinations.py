"""Every class with every feature, against the manual's account of what combines."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from combinations import FEATURES, OUTCOMES, PLAIN

import orthofe

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")

PAGE = (Path(__file__).parents[2] / "docs" / "choosing.md").read_text(encoding="utf-8")
SECTION = PAGE.split("## What combines")[1].split("\n## ")[0]


def features_in(text):
    names = {name.lower(): name for name in FEATURES}
    return [names[name] for name in re.split(r",\s+|\s+and\s+", " ".join(text.lower().split()))]


def documented_refusals():
    """Return the cause of each refusal by feature and class, and the features of the table."""
    five = re.search(r"\*The five\* are (.*?)\.", SECTION, re.DOTALL)[1]
    causes, listed = {}, []
    for line in re.findall(r"^\|.*", SECTION, re.MULTILINE)[2:]:
        label, _, classes, cause = (cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1])
        if label:
            listed += (features := features_in(label))
        for name in re.findall(r"`(\w+)`", re.sub("[Tt]he five", five, classes)):
            causes |= {(feature, name): cause for feature in features}
    return causes, listed


CAUSES, IN_TABLE = documented_refusals()
plain = cache(PLAIN.run)


def test_every_class_and_feature_is_accounted_for():
    everywhere = features_in(re.search(r"Every class takes (.*?)\.", SECTION, re.DOTALL)[1])
    assert sorted([*everywhere, *IN_TABLE]) == sorted(FEATURES)
    models = {name[5:] for name in orthofe.__all__ if hasattr(getattr(orthofe, name), "fit")}
    assert models == set(OUTCOMES) >= {name for _, name in CAUSES}


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_works_or_is_refused_as_the_manual_says(feature, name):
    if cause := CAUSES.get((feature, name)):
        with pytest.raises(orthofe.OrthoError, match=f"(?i){re.escape(cause)}"):
            FEATURES[feature].run(name)
        return
    if feature == "Dask frames":
        pytest.importorskip("dask.dataframe")
    (results, *found), (base, *expected) = FEATURES[feature].run(name), plain(name)
    assert results.converged and np.isfinite(found).all() and (found[1] > 0).all()
    if feature == "Dask frames":
        np.testing.assert_array_less(np.abs(found[0] - expected[0]), 0.1 * expected[1])
    elif feature == "saving":
        np.testing.assert_allclose(found[0], base.get_margeff().margeff, rtol=1e-7)
    elif feature.endswith(" order"):
        assert results.order == feature.split()[0]
    else:
        assert np.shape(found) != np.shape(expected) or not np.allclose(found, expected)


@pytest.mark.parametrize(
    ("name", "first", "second", "cause"),
    [
        ("CLogLog", "unit slopes", "many controls", "controls"),
        ("CLogLog", "unit slopes", "lagged outcomes", "one intercept for each unit"),
        ("CLogLog", "unit slopes", "global order", "with no slopes"),
        ("Tobit", "smaller factors", "variance components", "no further parameter"),
        ("Logit", "weights by row", "many controls", "weights that differ between rows"),
        ("OLS", "instruments", "lagged outcomes", "static models"),
        ("CLogLog", "networks", "global order", "not dyads or controls"),
        ("OLS", "many controls", "feedback", "one intercept for each unit"),
        ("Poisson", "instruments", "feedback", "static models"),
        ("Tobit", "instruments", "simulation", "how the endogenous regressors are drawn"),
        ("Tobit", "instruments", "Dask frames", "sum over units"),
    ],
)
def test_features_that_exclude_each_other_say_why(name, first, second, cause):
    if second == "Dask frames":
        pytest.importorskip("dask.dataframe")
    with pytest.raises(orthofe.OrthoError, match=cause):
        (FEATURES[first] + FEATURES[second]).run(name)


def test_weights_are_named_when_they_rule_out_variance_components():
    asked = FEATURES["smaller factors"] + FEATURES["variance components"]
    with pytest.raises(orthofe.OrthoError, match="takes no weights"):
        (asked + FEATURES["weights by unit"]).run("Logit")
    assert np.isfinite(asked.run("Logit")[1]).all()
