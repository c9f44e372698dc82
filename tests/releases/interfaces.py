"""Records the routes, commands and Python names of a release, and finds what a later one breaks.

Run it in a checkout of that release:

    PYTHONPATH=. python /path/to/tests/releases/interfaces.py /path/to/tests/data/COMMIT

A snapshot maps each owner, such as a route, a command or a function, to its members, and each
member to facts: its `type` and `default`, whether a caller is `required` to give it, and so on.
"""

import ast
import importlib
import inspect
import json
import re
import sys
import tempfile
import typing
from contextlib import closing
from pathlib import Path

from numpy.typing import ArrayLike
from pydantic import BaseModel
from typer.main import get_command

FILE = "interfaces.json"
LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems")
UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")
READ_ONLY = ("Mapping", "Sequence", "array", "object")
# Python dissolves ArrayLike in a union. The releases were recorded with this spelling of it.
RECORDED_ARRAY_LIKE = (
    "_Buffer | _SupportsArray[dtype[Any]] | _NestedSequence[_SupportsArray[dtype[Any]]]"
    " | complex | bytes | str | _NestedSequence[complex | bytes | str]"
)


def breaks(released, present):
    """One line for each thing that worked in `released` and may not in `present`."""
    for owner, members in released.items():
        if owner not in present:
            yield f"{owner} is gone"
            continue
        for name in members.keys() - present[owner].keys():
            yield f"{owner}: {name} is gone"
        for name, now in present[owner].items():
            if now.get("required") and not members.get(name, {}).get("required"):
                yield f"{owner}: {name} is now required"
            elif name in members:
                yield from (f"{owner}: {name} {it}" for it in _changes(members[name], now))


def _changes(was, now):
    for fact in sorted({*was, *now} - {"required", "input"}):
        old, new = was.get(fact), now.get(fact)
        if fact == "type":
            old, new = _in_one_spelling(old), _in_one_spelling(new)
        if fact in LOWER:
            kept = new is None or (old is not None and new <= old)
        elif fact in UPPER:
            kept = new is None or (old is not None and new >= old)
        elif fact == "choices":
            kept = new is None or (old is not None and set(old) <= set(new))
        elif fact == "type" and now.get("input") and old and new and old != new:
            texts = (it.replace("ArrayLike", _without_modules(str(ArrayLike))) for it in (new, old))
            kept = _takes_all(*(ast.parse(it, mode="eval").body for it in texts))
        elif fact in ("always", "envvar", "position") or was.get("required"):
            kept = fact not in was or new == old
        else:
            kept = new == old
        if not kept:
            yield f"changed its {fact} from {old} to {new}"


def _in_one_spelling(text):
    """Spell a type in the same way under every release of Python and of NumPy."""
    if not re.search(r"Optional\[|Union\[|_SupportsArray", text or ""):
        return text
    present = _with_bars(_without_modules(str(ArrayLike)))
    return _with_bars(text).replace(RECORDED_ARRAY_LIKE, "ArrayLike").replace(present, "ArrayLike")


def _with_bars(text):
    """Write `Union[a, NoneType]` and `Optional[a]` as `a | None`."""

    class Bars(ast.NodeTransformer):
        def visit_Subscript(self, node):
            self.generic_visit(node)
            if ast.unparse(node.value) == "Optional":
                return ast.Name(f"{ast.unparse(node.slice)} | None")
            if ast.unparse(node.value) != "Union":
                return node
            return ast.Name(" | ".join(map(ast.unparse, node.slice.elts)))

    return ast.unparse(Bars().visit(ast.parse(text))).replace("NoneType", "None")


def _takes_all(new, old):
    """Whether an input of type `new` takes every value of type `old`."""

    def alternatives(node):
        if isinstance(node, ast.Subscript) and ast.unparse(node.value) == "Union":
            return [each for it in node.slice.elts for each in alternatives(it)]
        union = isinstance(node, ast.BinOp)
        return alternatives(node.left) + alternatives(node.right) if union else [node]

    def covers(a, b):
        if isinstance(a, ast.Subscript) and isinstance(b, ast.Subscript):
            container = ast.unparse(a.value)
            if container == ast.unparse(b.value) and container in READ_ONLY:
                ours, theirs = (getattr(it.slice, "elts", [it.slice]) for it in (a, b))
                return len(ours) == len(theirs) and all(map(_takes_all, ours, theirs))
        return ast.unparse(a) == ast.unparse(b)

    return all(any(covers(a, b) for a in alternatives(new)) for b in alternatives(old))


def _facts(**facts):
    return {key: value for key, value in facts.items() if value is not None and value is not False}


def routes(description):
    """From an OpenAPI description."""
    found, sent = {}, []
    for path, methods in description["paths"].items():
        for method, route in methods.items():
            members = found[f"{method.upper()} {path}"] = {}
            for it in route.get("parameters", ()):
                members[f"{it['in']} {it['name']}"] = _field(it["schema"], it.get("required"))
            body = route.get("requestBody", {})
            for media, it in body.get("content", {}).items():
                members[f"body {media}"] = _field(it["schema"], body.get("required"))
            sent += _references(body)
            for status, answer in route["responses"].items():
                for media, it in answer.get("content", {"empty": {}}).items():
                    members[f"{status} {media}"] = _field(it.get("schema", {}))
    schemas = description.get("components", {}).get("schemas", {})
    for name in sent:
        sent += set(_references(schemas[name])) - set(sent)
    for name, schema in schemas.items():
        members = found[f"schema {name}"] = {"itself": _field(schema)}
        for key, it in schema.get("properties", {}).items():
            needed = key in schema.get("required", ())
            answered = _facts(type=_json_type(it), choices=_field(it).get("choices"), always=needed)
            members[key] = _field(it, needed) | {"input": True} if name in sent else answered
    return found


def _references(schema):
    return re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(schema))


def _field(schema, required=False):
    merged = {key: value for it in (*schema.get("anyOf", ()), schema) for key, value in it.items()}
    return _facts(
        type=_json_type(schema),
        required=required,
        default=json.dumps(schema["default"]) if "default" in schema else None,
        choices=merged.get("enum"),
        **{key: merged.get(key) for key in ("pattern", *LOWER, *UPPER)},
    )


def _json_type(schema):
    if "$ref" in schema:
        return schema["$ref"].rpartition("/")[2]
    if "anyOf" in schema:
        return " | ".join(sorted(map(_json_type, schema["anyOf"])))
    inner = schema.get("prefixItems") or [schema.get("items", schema.get("additionalProperties"))]
    names = ", ".join(_json_type(it) for it in inner if isinstance(it, dict))
    return schema.get("type", "any") + (f"[{names}]" if names else "")


def commands(command, words="phantomfit"):
    """From a command as Typer builds it."""
    found = {words: {}}
    hints = typing.get_type_hints(inspect.unwrap(command.callback)) if command.callback else {}
    arguments = [it for it in command.params if it.param_type_name == "argument"]
    for it in command.params:
        facts = _facts(
            type=_python_type(hints.get(it.name, bool)),
            input=True,
            required=it.required,
            default=None if it.required else str(it.default),
            envvar=it.envvar,
            minimum=getattr(it, "min", None),
            maximum=getattr(it, "max", None),
        )
        if it in arguments:
            found[words][f"argument {arguments.index(it) + 1}"] = facts
        else:
            found[words] |= dict.fromkeys((*it.opts, *it.secondary_opts), facts)
    for name, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{words} {name}")
    return found


def python_names(name, thing):
    """Of a function, or of a class with its constructor, methods, properties and bases."""
    if not inspect.isclass(thing):
        return {f"{name}()": _signature(thing)}
    found = {name: {f"base {it.__name__}": {} for it in thing.__mro__[1:] if _is_public(it)}}
    if issubclass(thing, BaseModel):
        for key, it in thing.model_fields.items():
            found[name][key] = _facts(type=_python_type(it.annotation), required=it.is_required())
        return found
    for key, member in inspect.getmembers(thing):
        special = key in ("__init__", "__enter__", "__exit__", "__len__", "__iter__")
        if inspect.isfunction(member) and (special or not key.startswith("_")):
            found[f"{name}.{key}()"] = _signature(member)
        elif not key.startswith("_") and not hasattr(Exception, key):
            getter = getattr(member, "fget", None) or getattr(member, "func", None)
            found[name][key] = _signature(getter)["returns"] if getter else {}
    return found


def _is_public(base):
    return base.__module__ == "builtins" or issubclass(base, Exception) or base is BaseModel


def _signature(function):
    signature = inspect.signature(function)
    members = {"returns": {"type": _python_type(signature.return_annotation)}}
    for position, it in enumerate(signature.parameters.values()):
        stars = {it.VAR_POSITIONAL: "*", it.VAR_KEYWORD: "**"}.get(it.kind)
        if not it.name.startswith("_"):
            members[stars or it.name] = _facts(
                type=_python_type(it.annotation),
                input=True,
                required=it.default is it.empty and not stars,
                default=None if it.default is it.empty else repr(it.default),
                position=position if it.kind <= it.POSITIONAL_OR_KEYWORD else None,
                by_name=it.kind != it.POSITIONAL_ONLY and not stars,
            )
    return members


def _python_type(annotation):
    """Without module names, and without how NumPy happens to spell its aliases."""
    text = annotation.__name__ if type(annotation) is type else str(annotation)
    return _without_modules(text.replace(str(ArrayLike), "ArrayLike"))


def _without_modules(text):
    text = re.sub(r"<(?:class|enum) '(.+?)'>", r"\1", text)
    text = re.sub(r"\b(?:\w+\.)+(?=\w)", "", text)
    return re.sub(r"ndarray\[tuple\[\w+, \.\.\.\], dtype\[(\w+)\]\]", r"NDArray[\1]", text)


def snapshot():
    """Of the phantomfit that is imported."""
    import phantomfit
    from phantomfit import client
    from phantomfit.cli import build_app

    found = routes(_description(Path(phantomfit.__file__).parent.parent))
    found |= commands(get_command(build_app()))
    for module in (phantomfit, client):
        for name in module.__all__:
            thing = getattr(module, name)
            if module is client and getattr(phantomfit, name, None) is thing:
                found[f"phantomfit.client.{name}"] = {f"is phantomfit.{name}": {}}
            else:
                found |= python_names(f"{module.__name__}.{name}", thing)
    return found


def _description(checkout):
    if (checkout / "api/app.py").is_file():  # The layout of b5f70f0.
        homes = "api.app", "studies.database"
    else:
        homes = "phantomfit_api.app", "phantomfit_studies.storage.database"
    app, storage = map(importlib.import_module, homes)
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(storage.Database(f"sqlite:///{folder}/empty.db")) as database,
    ):
        return app.create_app(database).openapi()


if __name__ == "__main__":
    lines = (f"{json.dumps(owner)}: {json.dumps(it)}" for owner, it in sorted(snapshot().items()))
    (Path(sys.argv[1]) / FILE).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
