"""Array entries in a few instructions. Numba's general way takes dozens for each, which LLVM must then remove again."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Lower(Lower):
    """For whole-number indices into C-ordered arrays. The meaning is Numba's, negative indices included."""

    def lower_expr(self, result_type: Any, expression: Any) -> Any:
        if expression.op in ("getitem", "static_getitem"):
            index = expression.index if expression.op == "getitem" else expression.index_var
            if self._is_plain(expression.value, index):
                return self._read(expression.value, index, result_type)
        return super().lower_expr(result_type, expression)

    def lower_inst(self, statement: Any) -> Any:
        if isinstance(statement, (ir.SetItem, ir.StaticSetItem)):
            index = statement.index if isinstance(statement, ir.SetItem) else statement.index_var
            kind = self.typeof(statement.target.name)
            if self._is_plain(statement.target, index) and len(self._kinds(index)) == kind.ndim:
                value = self._cast_var(statement.value, kind.dtype)
                return self.context.pack_value(self.builder, kind.dtype, value, self._place(statement.target, index)[0])
        return super().lower_inst(statement)

    def _is_plain(self, array: Any, index: Any) -> bool:
        kind = self.typeof(array.name)
        is_array = isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned and index is not None
        return is_array and all(isinstance(each, types.Integer) for each in self._kinds(index))

    def _kinds(self, index: Any) -> list[Any]:
        kind = self.typeof(index.name)
        return list(getattr(kind, "types", [kind]))

    def _read(self, array: Any, index: Any, result_type: Any) -> Any:
        kind, builder, used = self.typeof(array.name), self.builder, len(self._kinds(index))
        pointer, shape = self._place(array, index)
        if used == kind.ndim:
            value = self.context.unpack_value(builder, kind.dtype, pointer)
            return self.context.cast(builder, value, kind.dtype, result_type)
        rest, size = kind.copy(ndim=kind.ndim - used), shape[used]
        for side in shape[used + 1 :]:
            size = builder.mul(size, side)
        strides = [builder.extract_value(self._part(array, "strides"), axis) for axis in range(used, kind.ndim)]
        parts = {name: self._part(array, name) for name in ("meminfo", "parent", "itemsize")}
        parts |= {"nitems": size, "data": pointer}
        parts |= {"shape": cgutils.pack_array(builder, shape[used:]), "strides": cgutils.pack_array(builder, strides)}
        model = self.context.data_model_manager[rest]
        view = model.get_value_type()(None)
        for name, part in parts.items():
            view = model.set(builder, view, part, name)
        return self.context.cast(builder, view, rest, result_type)

    def _place(self, array: Any, index: Any) -> tuple[Any, list[Any]]:
        """A pointer to the first entry that is meant, and the array's shape."""
        builder, kinds, value = self.builder, self._kinds(index), self.loadvar(index.name)
        is_tuple = isinstance(self.typeof(index.name), types.BaseTuple)
        values = cgutils.unpack_tuple(builder, value, len(kinds)) if is_tuple else [value]
        shape, offset = cgutils.unpack_tuple(builder, self._part(array, "shape")), None
        for axis, side in enumerate(shape):
            offset = None if offset is None else builder.mul(offset, side, flags=["nsw"])
            if axis < len(kinds):
                step = self.context.cast(builder, values[axis], kinds[axis], types.intp)
                if kinds[axis].signed:
                    step = builder.select(builder.icmp_signed("<", step, step.type(0)), builder.add(step, side), step)
                offset = step if offset is None else builder.add(offset, step, flags=["nsw"])
        return builder.gep(self._part(array, "data"), [offset], inbounds=True), shape

    def _part(self, array: Any, name: str) -> Any:
        return self.context.data_model_manager[self.typeof(array.name)].get(
            self.builder, self.loadvar(array.name), name
        )


@register_pass(mutates_CFG=True, analysis_only=False)
class PlainIndexLowering(NativeLowering):
    _name, lowering_class = "binocular_ego_lowering", _Lower
