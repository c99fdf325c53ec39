import sys
from dataclasses import dataclass

import pytest

import jmh_polars as jmh
from jmh_polars.association import describe, resolve, restore
from jmh_polars.association.structure import ASSOCIATIONS
from jmh_polars.errors import PluginError

GOOD = """
import jmh_polars as jmh

class Level(jmh.Association):
    def features(self, process):
        return {"level": process.mean}
"""


@pytest.fixture(autouse=True)
def forget_registrations(monkeypatch):
    monkeypatch.setattr(ASSOCIATIONS, "_classes", dict(ASSOCIATIONS._classes))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a package as an installer would, with one association entry point."""
    monkeypatch.syspath_prepend(tmp_path)
    modules = []

    def lay_out(module, name, source):
        (tmp_path / f"{module}.py").write_text(source)
        info = tmp_path / f"{module}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\nSummary: For a test.\n")
        (info / "entry_points.txt").write_text(f"[jmh_polars.associations]\n{name} = {module}:Level\n")
        modules.append(module)

    yield lay_out
    for module in modules:
        sys.modules.pop(module, None)


def make_class():
    @dataclass(frozen=True)
    class Lagged(jmh.Association):
        """The mean a while ago."""

        delay: float = 1.0

        def features(self, process):
            return {"lagged": process.mean.lag(self.delay)}

    return Lagged


def test_the_table_lists_the_built_ins_of_both_kinds():
    built_in = jmh.plugins().filter(source="built in")
    assert built_in.columns == ["kind", "name", "source", "target", "description"]
    assert {"shared", "none", "value", "latent", "slope"} <= set(built_in.filter(kind="association")["name"])
    assert built_in.filter(kind="landmarking")["name"].to_list() == ["residual", "window"]


def test_a_decorated_class_is_found_by_name_and_listed():
    lagged = jmh.register_association("lagged")(make_class())
    assert resolve("lagged") == lagged()
    assert jmh.plugins().filter(name="lagged").select("source", "description").rows() == [
        ("decorator", "The mean a while ago.")
    ]


def test_a_name_is_taken_once_unless_its_owner_replaces_it():
    first = jmh.register_association("lagged")(make_class())
    with pytest.raises(PluginError, match=r"'lagged' is already taken by .*Lagged.*replace=True"):
        jmh.register_association("lagged")(make_class())
    assert type(resolve("lagged")) is first
    second = jmh.register_association("lagged", replace=True)(make_class())
    assert type(resolve("lagged")) is second


def test_a_built_in_is_never_replaced():
    with pytest.raises(PluginError, match="'value' is already taken"):
        jmh.register_association("value", replace=True)(make_class())


def test_an_unknown_name_gets_a_suggestion_and_the_list():
    with pytest.raises(PluginError, match=r"no association named 'Slopes'. Did you mean 'slope'\?.*latent, none"):
        resolve("Slopes")


def test_what_is_not_an_association_is_refused():
    class Forgetful(jmh.Association):
        pass

    class Misspelt(jmh.Association):
        def features(self):
            return {}

    for plugin, message in [
        (dict, "must be a subclass of jmh.Association"),
        (Forgetful, r"must define features\(self, process\)"),
        (Misspelt, r"must accept the call features\(self, process\)"),
    ]:
        with pytest.raises(PluginError, match=message):
            jmh.register_association("bad")(plugin)
    with pytest.raises(PluginError, match="Give the association a name"):
        jmh.register_association(make_class())
    with pytest.raises(PluginError, match=r"Pass an instance, Lagged\(\)"):
        resolve(make_class())
    with pytest.raises(PluginError, match="must be a name"):
        resolve(3)


def test_only_the_requested_entry_point_is_imported(install):
    install("wanted", "wanted", GOOD)
    install("bystander", "bystander", GOOD)
    assert jmh.plugins().filter(name="wanted").rows() == [
        ("association", "wanted", "wanted", "wanted:Level", "For a test.")
    ]
    assert "wanted" not in sys.modules
    association = resolve("wanted")
    assert type(restore(describe(association))) is type(association)
    assert "bystander" not in sys.modules


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import a_module_that_is_absent", "package faulty is broken.*ModuleNotFoundError"),
        ("raise SystemExit(1)", "package faulty is broken.*SystemExit"),
        ("def Level(:", "package faulty is broken.*SyntaxError"),
        ("", "package faulty is broken.*AttributeError"),
        ("Level = 3", "must be a subclass"),
    ],
)
def test_a_broken_plugin_harms_only_those_who_ask_for_it(install, source, message):
    install("faulty", "faulty", source)
    assert describe(resolve("value")) == {"name": "value", "options": {}}
    assert jmh.plugins(check=True).drop_nulls("problem")["name"].to_list() == ["faulty"]
    with pytest.raises(PluginError, match=message):
        resolve("faulty")


def test_two_packages_with_one_name_are_both_named(install):
    install("one", "level", GOOD)
    install("two", "level", GOOD)
    with pytest.raises(PluginError, match="'level' is claimed by") as error:
        resolve("level")
    assert "one:Level" in str(error.value)
    assert "two:Level" in str(error.value)


def test_a_package_cannot_stand_in_for_a_built_in(install):
    install("usurper", "value", GOOD)
    with pytest.raises(PluginError, match=r"claimed by .*\(built in\) and usurper:Level"):
        resolve("value")


def test_a_class_may_be_both_decorated_and_an_entry_point(install):
    install("both", "level", GOOD.replace("class Level", '@jmh.register_association("level")\nclass Level'))
    assert type(resolve("level")) is type(resolve("level"))
    assert jmh.plugins().filter(name="level").height == 1


def test_a_package_installed_during_the_session_is_found(install):
    with pytest.raises(PluginError, match="no association named"):
        resolve("late")
    install("late", "late", GOOD)
    assert type(resolve("late")).__name__ == "Level"
