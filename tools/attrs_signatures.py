"""Show attrs classes' arguments in the API reference. mkdocstrings reads only the source text."""

import inspect

import attrs
import griffe


class AttrsSignatures(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        if not any(one.callable_path.startswith("attrs.") for one in cls.decorators):
            return
        real = griffe.dynamic_import(cls.path)
        if "__init__" in cls.members or not attrs.has(real):
            return
        parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
        for name, given in inspect.signature(real).parameters.items():
            if not name.startswith("_"):
                is_plain = isinstance(given.default, type(None) | int | float | str | tuple)
                default = repr(given.default) if is_plain else "..."
                parameters.append(
                    griffe.Parameter(
                        name,
                        annotation=getattr(cls.members.get(name), "annotation", None),
                        kind=griffe.ParameterKind[given.kind.name.lower()],
                        default=None if given.default is given.empty else default,
                    )
                )
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )
