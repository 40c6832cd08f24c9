"""Everything in the reference has a NumPy-style docstring, with an example that runs."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import geogam
import geogam.sklearn
from geogam import GAM, GeogamError, Triangulation, terms
from geogam.families.base import Family
from geogam.smooths import REGISTRY
from geogam.specs.reading import SMOOTH_NAMES

PAGES = "".join(
    path.read_text("utf-8") for path in (Path(__file__).parents[1] / "docs/reference").glob("*.rst")
)


def listed():
    """The objects that the reference's pages name, and their members."""
    found = {}
    for name, options in re.findall(
        r"^\.\. auto(?:class|function|exception):: (\S+)\n((?: +:.*\n)*)", PAGES, re.M
    ):
        found[name] = owner = pkgutil.resolve_name(name)
        for names in re.findall(r":members:(.*)", options):
            every = [own for own in dir(owner) if not own.startswith("_")]
            for member in names.replace(",", " ").split() or every:
                found[f"{name}.{member}"] = inspect.getattr_static(owner, member)
    return found


LISTED = listed()


def test_every_public_name_is_in_the_reference():
    modules = (geogam, geogam.datasets, geogam.sklearn, terms)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    for kind in (GAM, Triangulation):
        public |= {f"geogam.{kind.__name__}.{name}" for name in dir(kind) if name[0] != "_"}
    assert public <= set(LISTED)


@pytest.mark.parametrize("name", LISTED)
def test_the_docstring_covers_the_signature_and_its_example_runs(name, tmp_path, monkeypatch):
    value, text = LISTED[name], inspect.cleandoc(LISTED[name].__doc__ or "")
    is_built_by_users = name.count(".") == 1 and name not in ("geogam.GAM", "geogam.Smooth")
    is_callable = inspect.isfunction(value) or (inspect.isclass(value) and is_built_by_users)
    if is_callable and not name.endswith(("Error", "Warning")):
        section = text.partition("Parameters\n----------\n")[2].partition("\n---")[0]
        named = set(re.findall(r"\w+", " ".join(re.findall(r"^[\w*][^:\n]*", section, re.M))))
        assert set(inspect.signature(value).parameters) - {"self"} <= named
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


def test_help_lists_every_term_basis_and_family():
    families = [
        n
        for n in geogam.__all__
        if inspect.isclass(kind := getattr(geogam, n)) and issubclass(kind, Family)
    ]
    assert all(f"`{name}" in geogam.gam.__doc__ for name in [*families, *SMOOTH_NAMES])
    bases = set(REGISTRY)
    assert all(f'"{name}"' in terms.s.__doc__ for name in bases - set(SMOOTH_NAMES))
    assert set(terms.__all__) == set(SMOOTH_NAMES) and geogam.bps is terms.bps


@pytest.mark.parametrize("name", ["bps", "matern", "ad"])
def test_a_terms_help_has_all_its_options(name):
    options = list(inspect.signature(REGISTRY[name].build).parameters.values())
    wanted = {option.name for option in options if option.kind == option.KEYWORD_ONLY}
    assert wanted <= set(inspect.signature(getattr(terms, name)).parameters)
    with pytest.raises(GeogamError, match="text of a formula"):
        getattr(terms, name)("x")
