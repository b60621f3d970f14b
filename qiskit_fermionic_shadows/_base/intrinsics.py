"""The machine instructions that compiled kernels use in place of the helpers of the same names."""

# mypy: ignore-errors

import numba
from llvmlite import ir
from numba.extending import intrinsic


@intrinsic
def popcount(context, word):
    return numba.int64(numba.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(context, word):
    def generate(context, builder, signature, args):
        return builder.cttz(args[0], context.get_constant(numba.boolean, False))

    return numba.int64(numba.int64), generate


@intrinsic
def prefetch(context, array, index):
    def generate(context, builder, signature, args):
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, flag(0), flag(3), flag(1)])

    return numba.void(array, index), generate


BY_NAME = {"as_word": numba.int64, "popcount": popcount, "lowest_bit": lowest_bit, "prefetch": prefetch}
