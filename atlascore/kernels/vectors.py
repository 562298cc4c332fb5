"""The functions of `lanes`, written for LLVM."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from atlascore.kernels.lanes import WIDTH

_INT, _FLOAT, _FLAG = ir.IntType(32), ir.FloatType(), ir.IntType(1)


class _LanesType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lanes({element})")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), WIDTH))


_FLOATS, _INTS, _FLAGS = _LanesType(types.float32), _LanesType(types.int32), _LanesType(types.boolean)


def _integers(values: Any) -> Any:
    return ir.Constant(ir.VectorType(_INT, len(values)), list(values))


def _repeated(builder: Any, value: Any, width: int = WIDTH) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, width), None), value, _INT(0))
    return builder.shuffle_vector(one, one, _integers([0] * width))


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    return value if given == wanted else _repeated(builder, context.cast(builder, value, given, wanted.element))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _define(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    """Give a Python operator a meaning for two lanes of one kind, or for lanes and a number."""

    def kind_of(a: Any, b: Any) -> Any:
        kinds = {kind for kind in (a, b) if not isinstance(kind, types.Number)}
        return kinds.pop() if len(kinds) == 1 and kinds <= {_FLOATS, _INTS, _FLAGS} else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = kind_of(*signature.args)
        a, b = (_as_lanes(context, builder, *pair, kind) for pair in zip(values, signature.args, strict=True))
        return emit(builder, kind == _FLOATS, a, b)

    type_callable(function)(lambda _: lambda a, b: kind_of(a, b) and (result or kind_of(a, b)))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, floating, a, b: getattr(builder, "f" * floating + name)(a, b)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, floating, a, b: (builder.fcmp_ordered if floating else builder.icmp_signed)(sign, a, b)


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, floating, a, b: builder.select(_comparison(sign)(builder, floating, a, b), a, b)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), _arithmetic(_name))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_name))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _comparison(_sign), _FLAGS)
_define(operator.truediv, _arithmetic("div"))
_define(operator.and_, _arithmetic("and_"))
_define(operator.or_, _arithmetic("or_"))
_define(min, _extreme("<"))
_define(max, _extreme(">"))
type_callable(abs)(lambda _: lambda value: value if value == _FLOATS else None)
lower_builtin(abs, _LanesType)(lambda _, builder, __, values: _call(builder, "fabs.v8f32", values[0].type, *values))


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Give floats that are all this number."""
    return _FLOATS(number), lambda context, builder, _, values: _as_lanes(context, builder, values[0], number, _FLOATS)


@intrinsic
def counting(_: Any) -> Any:
    """Give the integers from 0 to 7."""
    return _INTS(), lambda *_: _integers(range(WIDTH))


@intrinsic
def as_floats(_: Any, integers: Any) -> Any:
    """Convert integers."""
    return _FLOATS(_INTS), lambda _, builder, __, values: builder.sitofp(*values, ir.VectorType(_FLOAT, WIDTH))


@intrinsic
def truncated(_: Any, floats: Any) -> Any:
    """Round floats towards zero, and give integers."""
    return _INTS(_FLOATS), lambda _, builder, __, values: builder.fptosi(*values, ir.VectorType(_INT, WIDTH))


@intrinsic
def where(_: Any, flags: Any, yes: Any, no: Any) -> Any:
    """Choose, lane by lane, between floats or numbers."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        choices = (_as_lanes(context, builder, *pair, _FLOATS) for pair in zip(values[1:], (yes, no), strict=True))
        return builder.select(values[0], *choices)

    return _FLOATS(_FLAGS, yes, no), emit


@intrinsic
def any_of(_: Any, flags: Any) -> Any:
    """Tell whether a flag is set."""
    return types.boolean(_FLAGS), lambda _, builder, __, values: _call(builder, "vector.reduce.or.v8i1", _FLAG, *values)


@intrinsic
def permuted(_: Any, floats: Any, order: Any) -> Any:
    """Give `floats[order % 8]`."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        result, order = values[0], builder.and_(values[1], _integers([WIDTH - 1] * WIDTH))
        for lane in map(_INT, range(WIDTH)):
            chosen = builder.extract_element(values[0], builder.extract_element(order, lane))
            result = builder.insert_element(result, chosen, lane)
        return result

    return _FLOATS(_FLOATS, _INTS), emit


def _start(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _address(builder: Any, start: Any, offset: Any, width: int) -> Any:
    return builder.bitcast(builder.gep(start, [offset]), ir.VectorType(start.type.pointee, width).as_pointer())


def _move(builder: Any, start: Any, offset: Any, count: Any, width: int, value: Any = None) -> Any:
    """Read `width` elements or, with a `value`, write them. A lower `count` leaves the rest alone, and reads zeros."""
    address = _address(builder, start, offset, width)
    kind = address.type.pointee
    name, result = f"v{width}{'f32' if kind.element == _FLOAT else 'i8'}.p0", cgutils.alloca_once(builder, kind)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(width)), likely=True) as (whole, part):
        with whole:
            if value is None:
                builder.store(builder.load(address, align=1), result)
            else:
                builder.store(value, address, align=1)
        with part:
            limit = _repeated(builder, builder.trunc(count, _INT), width)
            wanted = builder.icmp_signed("<", _integers(range(width)), limit)
            if value is None:
                builder.store(_call(builder, f"masked.load.{name}", kind, address, _INT(1), wanted, kind(None)), result)
            else:
                _call(builder, f"masked.store.{name}", ir.VoidType(), value, address, _INT(1), wanted)
    return builder.load(result)


@intrinsic
def load(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Read `count` floats or booleans, eight at most, as floats. The other lanes are zero."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        read = _move(builder, _start(context, builder, array, values[0]), values[1], values[2], WIDTH)
        return builder.uitofp(read, ir.VectorType(_FLOAT, WIDTH)) if array.dtype == types.boolean else read

    return _FLOATS(array, types.int64, types.int64), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """Write `count` floats or flags, eight at most."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        value = builder.zext(values[3], ir.VectorType(ir.IntType(8), WIDTH)) if lanes == _FLAGS else values[3]
        _move(builder, _start(context, builder, array, values[0]), values[1], values[2], WIDTH, value)

    return types.void(array, types.int64, types.int64, _LanesType(array.dtype)), emit


@intrinsic
def load_integers(_: Any, array: Any, offset: Any) -> Any:
    """Read what `store_integers` wrote."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = builder.bitcast(_start(context, builder, array, values[0]), _INT.as_pointer())
        return builder.load(_address(builder, start, values[1], WIDTH), align=1)

    return _INTS(array, types.int64), emit


@intrinsic
def store_integers(_: Any, array: Any, offset: Any, integers: Any) -> Any:
    """Write integers, bit for bit, into an array of floats."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        start = builder.bitcast(_start(context, builder, array, values[0]), _INT.as_pointer())
        builder.store(values[2], _address(builder, start, values[1], WIDTH), align=1)

    return types.void(array, types.int64, _INTS), emit


@intrinsic
def load_twice(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Read `count` floats, four at most, each into two neighbouring lanes."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        half = _move(builder, _start(context, builder, array, values[0]), values[1], values[2], WIDTH // 2)
        return builder.shuffle_vector(half, half, _integers([lane // 2 for lane in range(WIDTH)]))

    return _FLOATS(array, types.int64, types.int64), emit


@intrinsic
def store_sums(_: Any, array: Any, offset: Any, count: Any, floats: Any) -> Any:
    """Write `count` sums of two neighbouring lanes, four at most."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        sums = builder.fadd(*(builder.shuffle_vector(*values[3:] * 2, _integers(range(n, WIDTH, 2))) for n in (0, 1)))
        _move(builder, _start(context, builder, array, values[0]), values[1], values[2], WIDTH // 2, sums)

    return types.void(array, types.int64, types.int64, _FLOATS), emit


@intrinsic
def gather_pairs(_: Any, array: Any, base: Any, offsets: Any) -> Any:
    """Give the floats at `base + offsets`, and those that follow them. One read of 64 bits fetches both."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, pair = builder.gep(_start(context, builder, array, values[0]), [values[1]]), ir.DoubleType()
        halves = [ir.Constant(ir.VectorType(pair, WIDTH // 2), None)] * 2
        for lane in range(WIDTH):
            at = builder.gep(start, [builder.zext(builder.extract_element(values[2], _INT(lane)), ir.IntType(64))])
            both = builder.load(builder.bitcast(at, pair.as_pointer()), align=1)
            # This order lets the last shuffle stay within each half of a register, which is the cheap kind.
            half, place = lane // 2 % 2, lane // 4 * 2 + lane % 2
            halves[half] = builder.insert_element(halves[half], both, _INT(place))
        floats = [builder.bitcast(half, ir.VectorType(_FLOAT, WIDTH)) for half in halves]
        orders = [_integers([lane + second for lane in (0, 2, 8, 10, 4, 6, 12, 14)]) for second in (0, 1)]
        return context.make_tuple(builder, signature.return_type, [builder.shuffle_vector(*floats, o) for o in orders])

    return types.UniTuple(_FLOATS, 2)(array, types.int64, _INTS), emit


@intrinsic
def bits_set(_: Any, number: Any) -> Any:
    """Count the ones in 64 bits."""
    return types.uint64(types.uint64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])
