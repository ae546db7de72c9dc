"""JSON with arrays in it, for what a run stores."""

import base64
import json
import zlib
from typing import Any

import numpy as np

_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def dumps(parts: dict[str, Any]) -> str:
    return json.dumps(parts, default=_pack)


def loads(text: str) -> dict[str, Any]:
    """Raises `ValueError` if the text is damaged."""
    try:
        parts: dict[str, Any] = json.loads(text, object_hook=_unpack)
    except zlib.error as error:
        raise ValueError(str(error)) from error
    return parts


def _pack(value: Any) -> Any:
    """Arrays keep every digit, and take a third of the space of their decimals."""
    if isinstance(value, np.generic):
        return value.item()
    array = np.asarray(value)
    if array.dtype.kind not in _DTYPES:
        raise TypeError(
            f"A method's memory can hold only numbers and arrays, but it has {value!r}."
        )
    dtype = _DTYPES[array.dtype.kind]
    packed = base64.b64encode(zlib.compress(array.astype(dtype).tobytes(), 1)).decode()
    return {"__array__": packed, "dtype": dtype, "shape": array.shape}


def _unpack(found: dict[str, Any]) -> Any:
    if not isinstance(found.get("__array__"), str) or found.get("dtype") not in _DTYPES.values():
        return found
    raw = zlib.decompress(base64.b64decode(found["__array__"]))
    return np.frombuffer(raw, found["dtype"]).reshape(found["shape"]).copy()
