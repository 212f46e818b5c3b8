"""Say what is wrong with a scenario in its author's terms: the key, the fault and the cure."""

import typing
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from lqmesh.util.wording import suggestion
from lqmesh_agent.errors import InputError

Warn = Callable[[str], None]
_T = TypeVar("_T", bound=BaseModel)

_FAULTS = {
    "greater_than": "must be greater than {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be less than {lt:g}",
    "less_than_equal": "must be finite, and at most {le:g}",
    "finite_number": "must be a finite number",
    "float_type": "must be a number, without quotes",
    "int_type": "must be a whole number",
    "bool_type": "must be true or false",
    "string_type": "must be text in quotes",
    "list_type": "must be a list",
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "too_short": "must have {min_length} items",
    "too_long": "must have {max_length} items",
    "literal_error": "must be {expected}",
    "string_pattern_mismatch": "must be a name or an address",
    "value_error": "{error}",
}


def brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def unknown_agent(key: str, agent_id: str, known: Collection[str]) -> InputError:
    return InputError(
        f"{key}: there is no agent {agent_id!r}; {suggestion(agent_id, known, 'agents')}"
    )


def exactly_one(table: BaseModel, key: str, forms: tuple[str, ...]) -> str:
    given = [form for form in forms if getattr(table, form) is not None]
    if len(given) != 1:
        found = f"it has {' and '.join(given)}" if given else "it has none"
        raise InputError(f"{key} needs exactly one of {', '.join(forms)}; {found}")
    return given[0]


def only_keys(table: BaseModel, key: str, form: str, allowed: Iterable[str]) -> None:
    if stray := sorted(table.model_fields_set - set(allowed)):
        raise InputError(f"{key}.{stray[0]} has no meaning with {form}; remove it")


def validate(model: type[_T], data: Any) -> _T:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also leaves one missing, and only the misspelling needs a message.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explain(model, error)) from None


def _explain(model: type[BaseModel], error: ErrorDetails) -> str:
    place = error["loc"]
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
    if error["type"] == "missing":
        return f"{key} is missing; add " + ("it" if len(place) > 1 else f"a [{key}] table")
    if error["type"] == "extra_forbidden":
        name = str(place[-1])
        for section, info in model.model_fields.items():
            home = _table_in(info.annotation)
            if home and name in home.model_fields and section != place[0]:
                return f"unknown key {key}; {name} belongs under [{section}]"
        for part in place[:-1]:
            if part in model.model_fields:
                model = _table_in(model.model_fields[str(part)].annotation) or model
        return f"unknown key {key}; {suggestion(name, model.model_fields, 'keys here')}"
    template = _FAULTS.get(error["type"])
    fault = template.format(**error.get("ctx", {})) if template else error["msg"]
    return f"{key} {fault}, not {brief(error['input'])}"


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_table_in, typing.get_args(annotation))), None)


@dataclass
class Notes:
    readings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def about(self, path: Path) -> Warn:
        return lambda warning: self.warnings.append(f"{path}: {warning}")


def check_size(key: str, state: tuple[float, ...], size: int) -> None:
    if len(state) != size:
        raise InputError(f"{key} has {len(state)} coordinate(s), but the other states have {size}")
