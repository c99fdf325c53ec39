import json
from dataclasses import dataclass

import numpy as np
import pytest
from written_features import Written

import jmh_polars as jmh
from jmh_polars.association import Frozen, covariates_of, describe, name_of, resolve, restore
from jmh_polars.association.structure import ASSOCIATIONS
from jmh_polars.errors import PluginError


@dataclass(frozen=True)
class Lags(jmh.Association):
    delays: tuple = (1.0,)
    by: str | None = None

    def features(self, process):
        return {f"lag {delay}": process.mean.lag(delay) * process.covariate(self.by) for delay in self.delays}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ASSOCIATIONS._classes, "lags", Lags)


def test_options_and_nested_associations_survive_json():
    association = Frozen(Lags((np.float64(0.5), 2), by="dose"), at="diagnosis")
    assert restore(json.loads(json.dumps(describe(association), allow_nan=False))) == association
    assert covariates_of(association) == ("dose", "diagnosis")
    assert covariates_of(resolve("shared")) == ()


def test_what_cannot_be_saved_says_what_to_do():
    assert name_of(Written(len)) == "Written"
    with pytest.raises(PluginError, match=r"Written cannot be saved.*register_association"):
        describe(Written(len))
    with pytest.raises(PluginError, match="option by of 'lags' cannot be saved"):
        describe(Lags(by=len))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"name": "absent", "options": {}}, "no association named 'absent'.*install that package"),
        ({"name": "collections:OrderedDict", "options": {}}, "no association named"),
        ({"name": "lags", "options": {"delay": 1}}, r"cannot be made with the options.*It takes Lags\(delays"),
        ({"name": "lags"}, "holds a name and options"),
        ("lags", "holds a name and options"),
    ],
)
def test_only_a_known_plugin_with_its_own_options_is_restored(data, message):
    with pytest.raises(PluginError, match=message):
        restore(data)
