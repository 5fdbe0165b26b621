"""The Python interface as a stub, which griffe reads from the source and compares with another.

The stub lists each name where users import it, so moving a definition changes nothing in it.
"""

import ast
import re

import griffe

# By module, the names that the docs offer. None is its `__all__`, or else all that it defines in public:
# so a module that comes to import one of these names from elsewhere needs an `__all__`.
OFFERED = {
    "rackmsr": None,
    "rackmsr.reports": None,
    "rackmsr.results": None,
    "rackmsr_codec": None,
    "rackmsr_codec.kernel": ["active_path", "forced_path", "supported_paths"],
    "rackmsr_codec.reference": None,
    "rackmsr_codec.reference.bounds": None,
    "rackmsr_codec.reference.coefficients": None,
    "rackmsr_codec.reference.matrices": None,
    "rackmsr_codec.reference.parameters": None,
    "rackmsr_codec.reference.repair": None,
}
# Users read these and never make them, so they may gain fields.
_RESULTS = ("rackmsr.reports", "rackmsr.results")
# The section for classes that calls return, such as Reader, and that nobody needs to import.
_RETURNED = "returned"
_PACKAGES = {"rackmsr": "client", "rackmsr_codec": "codec", "rackmsr_proto": "proto"}
_MARKS = {"classmethod", "staticmethod", "contextmanager"}


def describe(tree, offered=OFFERED):
    """The stub of a checkout. Nothing is imported."""
    loader = griffe.GriffeLoader(
        search_paths=[tree / folder for folder in _PACKAGES.values()],
        allow_inspection=False,
        extensions=griffe.load_extensions(_SetInMethods()),
    )
    for package, folder in _PACKAGES.items():
        if (tree / folder / package).exists():
            loader.load(package, try_relative_path=False)
    return _Stub(loader.modules_collection).write(offered)


def breaks(released, current):
    """What a program that was written to the first stub would miss in the second."""
    before, after = _parse(released), _parse(current)
    found = []
    for name, old in before.items():
        if name not in after:
            found.append(f"{name}: the module was removed")
            continue
        for breakage in griffe.find_breaking_changes(old, after[name]):
            values = (breakage.old_value, breakage.new_value)
            parameter = next((f"({v.name})" for v in values if isinstance(v, griffe.Parameter)), "")
            found.append(f"{breakage.obj.path}{parameter}: {breakage.kind.value}")
        found += _changed_types(old, after[name])
    return found


class _SetInMethods(griffe.Extension):
    """griffe finds the attributes that `__init__` sets, but not those that it leaves to another method."""

    def on_class_members(self, *, node, cls, **_):
        for each in ast.walk(node):
            match each:
                case (
                    ast.Assign(targets=[ast.Attribute(value=ast.Name(id="self"), attr=name)])
                    | ast.AnnAssign(target=ast.Attribute(value=ast.Name(id="self"), attr=name))
                ) if name not in cls.members:
                    value = griffe.safe_get_expression(each.value, cls, parse_strings=False)
                    annotation = griffe.safe_get_annotation(getattr(each, "annotation", None), cls)
                    cls.set_member(name, griffe.Attribute(name, value=value, annotation=annotation))


class _Stub:
    def __init__(self, modules):
        self._modules = modules
        self._returned = []

    def write(self, offered):
        lines, written = [], set()
        for path, names in offered.items():
            if not (module := self._find(path)):
                continue
            lines.append(f"# {path}")
            for name in sorted(names or _public(module)):
                if (found := self._find(f"{path}.{name}")) and module.members[name].runtime:
                    lines += self._lines(name, found, is_made=not self._is_result(found))
                    written.add(found.path)
        blocks = {}
        while self._returned:
            if (found := self._returned.pop()).path not in written:
                written.add(found.path)
                assert found.name not in blocks, f"calls return two classes that are named {found.name}"
                blocks[found.name] = self._lines(found.name, found, is_made=False)
        lines += [f"# {_RETURNED}", *(line for name in sorted(blocks) for line in blocks[name])]
        return "\n".join(lines) + "\n"

    def _find(self, path):
        try:
            found = self._modules[path]
            return found.final_target if found.is_alias else found
        except (KeyError, griffe.AliasResolutionError):
            return None

    def _is_result(self, found):
        return any(self._find(f"{module}.{found.name}") is found for module in _RESULTS)

    def _lines(self, name, found, *, is_made):
        if found.is_class:
            return self._class(name, found, is_made)
        if found.is_function:
            used = {decorator.callable_path.rpartition(".")[2] for decorator in found.decorators}
            marks = [f"@{mark}" for mark in sorted(used & _MARKS)]
            keyword = "async def" if "async" in found.labels else "def"
            returns = f" -> {self._text(found.returns, is_returned=True)}" if found.returns else ""
            return [*marks, f"{keyword} {name}({self._parameters(found)}){returns}: ..."]
        kind = getattr(found, "annotation", None)
        if kind is None and isinstance(getattr(found, "value", None), griffe.ExprCall):
            made = self._find(found.value.function.canonical_path)
            kind = found.value.function if made and made.is_class else None
        return [f"{name}: {self._text(kind, is_returned=True)}" if kind else f"{name} = ..."]

    def _class(self, name, found, is_made):
        marks = []
        for decorator in found.decorators:
            if decorator.callable_path == "dataclasses.dataclass":
                marks += ["@dataclass", *["@frozen"] * ("frozen=True" in str(decorator.value))]
        ancestors = {self._text(base) for each in (found, *found.mro()) for base in each.bases}
        body = []
        if "NamedTuple" in ancestors:  # the order of its fields counts
            fields = [each for each in found.attributes.values() if "property" not in each.labels]
            listed = [each.name + (f"={self._text(each.value)}" if each.value else "") for each in fields]
            body.append(f"def __new__(cls, {', '.join(listed)}): ...")
        for inner, member in sorted(found.all_members.items()):
            is_hook = inner == "__post_init__" or (inner == "__init__" and not is_made)
            if not is_hook and (not inner.startswith("_") or inner.endswith("__")):
                body += self._lines(inner, member.final_target if member.is_alias else member, is_made=False)
        bases = f"({', '.join(sorted(ancestors))})" if ancestors else ""
        return [*marks, f"class {name}{bases}:", *(f"    {line}" for line in body or ["..."])]

    def _parameters(self, function):
        kinds, parts = griffe.ParameterKind, []
        stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}
        for each in function.parameters:
            if each.kind is kinds.keyword_only and not any(part.startswith("*") for part in parts):
                parts.append("*")
            text = stars.get(each.kind, "") + each.name
            if each.annotation:
                text += f": {self._text(each.annotation)}"
            if each.default is not None and each.kind not in stars:
                text += f" = {self._text(each.default)}"
            parts.append(text)
        if leading := sum(each.kind is kinds.positional_only for each in function.parameters):
            parts.insert(leading, "/")
        return ", ".join(parts)

    def _text(self, expression, *, is_returned=False):
        """With constants and type aliases written out, and classes by their bare names."""
        if isinstance(expression, str):
            return expression
        if not isinstance(expression, griffe.ExprName | griffe.ExprAttribute):
            parts = expression.iterate(flat=False)
            return "".join(self._text(part, is_returned=is_returned) for part in parts)
        found = self._find(expression.canonical_path)
        if found and found.is_attribute and found.parent.is_module and found.value:
            return self._text(found.value, is_returned=is_returned)
        if found and found.is_class and is_returned:
            self._returned.append(found)
        return expression.canonical_name


def _public(module):
    if module.exports is not None:
        return [str(name) for name in module.exports]
    return [name for name, member in module.members.items() if not (name.startswith("_") or member.is_alias)]


def _parse(stub):
    sections = re.split(r"^# (\S+)\n", stub, flags=re.MULTILINE)[1:]
    names, codes = sections[::2], sections[1::2]
    return {name: griffe.visit(name, None, code) for name, code in zip(names, codes, strict=True)}


def _changed_types(old, new):
    """griffe compares no annotations or decorators, and of bases only how many there are."""
    if old.kind is not new.kind:
        return
    if old.is_attribute:
        if old.annotation and not _union(new.annotation) <= _union(old.annotation):
            yield f"{old.path}: was {old.annotation}, is {new.annotation}"
        return
    if old.is_function:
        if str(old.returns) != "None" and not _union(new.returns) <= _union(old.returns):
            yield f"{old.path}: returned {old.returns}, returns {new.returns}"
        kept = {each.name: each for each in new.parameters}
        for was in old.parameters:
            now = kept.get(was.name, was)
            if not _union(was.annotation) <= _union(now.annotation):
                yield f"{old.path}({was.name}): took {was.annotation}, takes {now.annotation}"
        if _manner(old) != _manner(new):
            yield f"{old.path}: was {sorted(_manner(old))}, is {sorted(_manner(new))}"
        return
    if old.is_class:
        for lost in sorted({*_manner(old), *map(str, old.bases)} - {*_manner(new), *map(str, new.bases)}):
            yield f"{old.path}: is no longer {lost}"
        # griffe takes a first constructor for an addition, though it may need arguments.
        made = None if "__init__" in old.members else new.members.get("__init__")
        if made and any(each.required for each in list(made.parameters)[1:]):
            yield f"{old.path}: now needs arguments"
    for name, member in old.members.items():
        if name in new.members:
            yield from _changed_types(member, new.members[name])


def _union(annotation):
    if isinstance(annotation, griffe.ExprBinOp):
        return _union(annotation.left) | _union(annotation.right)
    return {str(annotation)}


def _manner(found):
    return {str(decorator.value) for decorator in found.decorators} | (found.labels & {"async"})
