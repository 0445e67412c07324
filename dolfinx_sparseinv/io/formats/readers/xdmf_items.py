"""The arrays of an XDMF document, and the pointers by which its grids share them."""

import re
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..raw import Array, Damage, Refusal
from ..source import Source
from ..text import numbers, whole

_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^\]]*\])*)")
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def _filtered(elements: list[Element], predicate: str) -> list[Element]:
    if predicate.isdecimal():
        return elements[int(predicate) - 1 : int(predicate)]
    if test := re.fullmatch(r"""@(\w+)\s*=\s*["'](.*)["']""", predicate):
        return [each for each in elements if each.get(test[1]) == test[2]]
    if re.fullmatch(r"self::\w+( or self::\w+)*", predicate):
        return [each for each in elements if each.tag in re.findall(r"::(\w+)", predicate)]
    raise Refusal(f"it has the XPath predicate [{predicate}], which is not supported")


def _slices(slab: str) -> tuple[slice, ...]:
    """Return the part of a dataset that OpenGeoSys names as ``starts:strides:counts:shape``."""
    lists = [whole(numbers(each.encode())).tolist() for each in slab.split(":")]
    if slab and (len(lists) < 3 or len(set(map(len, lists[:3]))) > 1):
        raise Damage(f"{slab!r} is no hyperslab")
    axes = zip(*lists[:3], strict=True) if slab else ()
    return tuple(slice(start, start + stride * count, stride) for start, stride, count in axes)


class Document:
    """An XDMF file."""

    def __init__(self, source: Source, root: Element) -> None:
        self._source, self._top = source, Element("")
        self._top.append(root)
        self._arrays: dict[Element, Array] = {}

    def _find(self, path: str) -> list[Element]:
        """The little of XPath that writers use. ElementTree counts positions another way."""
        if not path or _STEP.sub("", path):
            raise Refusal(f"it has the pointer {path!r}, which is not supported")
        found = [self._top]
        for slashes, tag, predicates in _STEP.findall(path):
            parents = found if slashes == "/" else [e for each in found for e in each.iter()]
            found = []
            for parent in dict.fromkeys(parents):
                children = [child for child in parent if tag in ("*", child.tag)]
                for predicate in re.findall(r"\[([^\]]*)\]", predicates):
                    children = _filtered(children, predicate.strip())
                found += children
        return found

    def resolved(self, element: Element) -> Element | None:
        """Return the element that one refers to, or else that one itself."""
        for _ in range(9):
            if (path := element.get("Reference")) is None:
                return element
            found = self._find((element.text or "").strip() if path == "XML" else path)
            if not found:
                return None
            element = found[0]
        raise Damage("its references form a loop")

    def children(self, parent: Element, tag: str) -> list[Element]:
        """An element's children of one kind, with those that it includes or refers to."""
        found = []
        for child in parent:
            if child.tag.endswith("}include"):
                if child.get("href"):
                    raise Refusal(f"it includes {child.get('href')} by XInclude; use one file")
                pointer = re.fullmatch(r"xpointer\((.*)\)", child.get("xpointer", "").strip())
                found += self._find(pointer[1] if pointer else child.get("xpointer", ""))
            else:
                found.append(child)
        resolved = (self.resolved(each) for each in found if each.tag == tag)
        return [each for each in resolved if each is not None]

    def arrays(self, parent: Element) -> list[Array]:
        """An element's data items, of which it has at least one."""
        items = self.children(parent, "DataItem")
        if not items:
            raise Damage(f"a {parent.tag} has no data")
        for item in (each for each in items if each not in self._arrays):
            self._arrays[item] = self._read(item)
        return [self._arrays[item] for item in items]

    def _read(self, item: Element) -> Array:
        if (kind := item.get("ItemType") or item.get("Type") or "Uniform").lower() != "uniform":
            raise Refusal(f"it has a DataItem of the type {kind}, which is not supported")
        storage, text = (item.get("Format") or "XML").upper(), (item.text or "").strip()
        shape = numbers(item.get("Dimensions", "").encode())
        if storage == "XML":
            values = numbers(text.encode())
        elif storage == "HDF":
            address, _, slab = text.partition("|")
            values = self._from_hdf5(*address.rpartition(":")[::2], _slices(slab))
        elif storage == "BINARY":
            values = self._from_binary(item, text, np.prod(shape))
        else:
            raise Refusal(f"it has data in the format {storage}, which is not supported")
        if len(shape) == 0:
            return values
        if values.size != np.prod(shape) or (shape != shape.round()).any() or shape.min() < 0:
            raise Damage(f"{values.size} numbers stand for an array of {item.get('Dimensions')}")
        return (
            values.reshape(shape.astype(int)) if values.size and len(shape) < 9 else values.ravel()
        )

    def _from_hdf5(self, name: str, dataset: str, part: tuple[slice, ...]) -> Array:
        path = self._source.data_file(name)
        import h5py

        try:
            with self._source.limits.distrusting_counts(), h5py.File(path, locking=False) as file:
                values: Any = file[dataset][part]
        except PermissionError:
            raise
        except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
            if "plugin" in str(error) or (
                "filter" in str(error) and "not registered" in str(error)
            ):
                raise Refusal(f"{name} needs an HDF5 filter that h5py lacks") from None
            raise Damage(f"{dataset} in {name}: {error}") from None
        if np.asarray(values).dtype.kind not in "biuf":
            return np.full(np.shape(values), np.nan)
        return np.atleast_1d(values)

    def _from_binary(self, item: Element, name: str, size: float) -> Array:
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        precision = "1" if "char" in kind else item.get("Precision", "4")
        start = item.get("Seek", "0")
        if item.get("Compression", "Raw") != "Raw":
            raise Refusal(f"{name} is compressed by {item.get('Compression')}; use HDF5")
        if (
            kind not in _KINDS
            or precision not in (("4", "8") if kind == "float" else ("1", "4", "8"))
            or not start.isdecimal()
        ):
            raise Refusal(f"it has numbers of the type {kind} {precision}, which is not supported")
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        dtype = np.dtype(order + _KINDS[kind] + precision)
        data = self._source.data_file(name).read_bytes()[int(start) :]
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        return values[: int(np.clip(np.nan_to_num(size), 0, len(data)))]
