"""A pytest plugin that runs a release's tests for as long as they keep to the public interface.

`rewrite` replaces each private import and attribute in a test file by a stand-in, and a test is
skipped when it touches one. So a file is not lost for the sake of one import.
"""

import ast
import json
import os

import pytest

PUBLIC_MODULES = ("geogam.datasets", "geogam.sklearn", "geogam.terms")
REASON = "it uses a private name"
STAND_IN = "__import__('public_only').Private()"


class Private:
    """It does nothing while tests are collected."""

    def _touch(self, *arguments, **options):
        if "PYTEST_CURRENT_TEST" in os.environ:
            pytest.skip(REASON)
        return self

    def __getattr__(self, name):
        if name.startswith(("__", "_pytest", "pytest")):
            raise AttributeError(name)
        return self._touch()

    def __iter__(self):
        self._touch()
        return iter([self])

    __call__ = __getitem__ = __setattr__ = __contains__ = __len__ = _touch


class _Rewriter(ast.NodeTransformer):
    def __init__(self, exported):
        self.exported = exported

    def visit_ImportFrom(self, node):
        module = node.module or ""
        if module.partition(".")[0] != "geogam" or module in PUBLIC_MODULES:
            return node
        lines = []
        for alias in node.names:
            full, name = f"{module}.{alias.name}", alias.asname or alias.name
            is_public = full in (*PUBLIC_MODULES, *self.exported)
            public = f"from geogam import {alias.name} as {name}"
            lines.append(public if is_public else f"{name} = {STAND_IN}")
        return ast.parse("\n".join(lines)).body

    def visit_Attribute(self, node):
        is_private = node.attr.startswith("_") and not node.attr.endswith("_")
        if is_private:
            return ast.Attribute(ast.parse(STAND_IN, mode="eval").body, node.attr, node.ctx)
        return self.generic_visit(node)


def rewrite(source, exported):
    """`exported` holds the release's public names, in full."""
    return ast.unparse(_Rewriter(exported).visit(ast.parse(source)))


def pytest_collection_modifyitems(items):
    """A test that is excused must still fail, so that the list cannot grow stale."""
    excused = json.loads(os.environ["GEOGAM_EXCUSED"])
    for item in items:
        values = item.callspec.params.values() if hasattr(item, "callspec") else []
        if any(isinstance(value, Private) for value in values):
            item.add_marker(pytest.mark.skip(reason=REASON))
        for start, reason in excused.items():
            if item.name.startswith(start):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True))
