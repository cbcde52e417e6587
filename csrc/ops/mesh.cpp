// The operators between particles and a periodic mesh. Positions are [D, N], in units of cells.
#include "mesh/painting.h"
#include "mesh/poisson.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

Mesh make_mesh(const Shape& shape, int64_t width, int64_t order, bool gradient) {
  require(!shape.empty() && std::ssize(shape) <= kMaxDims, "a mesh has 1 to 6 axes");
  require(width == 2 || width == 3, "width must be 2 (CIC) or 3 (TSC)");
  require(order >= 0 && order <= 8, "painting has derivatives up to the eighth");
  Mesh mesh;
  double nodes = 1;
  for (const int64_t size : shape) {
    nodes *= static_cast<double>(size);
    require(size >= 1 && nodes < 0x1p48, "mesh must have 1 to 2^48 nodes; choose a coarser one");
    mesh.size[mesh.dims++] = size;
  }
  mesh.width = static_cast<int>(width);
  for (; mesh.order < order; ++mesh.order) {
    mesh.partials *= mesh.dims;
  }
  mesh.gradient = gradient;
  require(!gradient || mesh.is_cic_3d(), "gradient needs cloud in cell, in three dimensions");
  return mesh;
}

// Calls work(zero) with a zero of the tensor's dtype, float or double.
template <class Work>
Tensor dispatch_dtype(const Tensor& tensor, const Work& work) {
  return tensor.scalar_type() == ScalarType::Double ? work(0.0) : work(0.0F);
}

// `weights` has a channel for each partial derivative of that `order`, or three with `gradient`.
Tensor paint_op(const Tensor& cells, const Tensor& weights, const Shape& shape, int64_t width,
                int64_t order, bool gradient) {
  OpContext ctx(cells);
  const Mesh mesh = make_mesh(shape, width, order, gradient);
  return dispatch_dtype(cells, [&](auto zero) {
    using T = decltype(zero);
    const T* positions = ctx.array<T>(cells, "cells", {mesh.dims, kAny});
    const int64_t count = cells.size(1);
    const T* weight_data = ctx.array<T>(weights, "weights", {mesh.channels(), count});
    Tensor field = ctx.output(shape, cells.scalar_type());
    paint_mesh(ctx.backend(), mesh, MeshParticles<T>{positions, weight_data, count},
               data_of<T>(field));
    return field;
  });
}

// The transpose of paint_op.
Tensor interpolate_op(const Tensor& cells, const Tensor& field, const Shape& shape, int64_t width,
                      int64_t order, bool gradient) {
  OpContext ctx(cells);
  const Mesh mesh = make_mesh(shape, width, order, gradient);
  return dispatch_dtype(cells, [&](auto zero) {
    using T = decltype(zero);
    const T* positions = ctx.array<T>(cells, "cells", {mesh.dims, kAny});
    const MeshParticles<T> points{positions, nullptr, cells.size(1)};
    const T* nodes = ctx.array<T>(field, "field", shape);
    Tensor values = ctx.output({mesh.channels(), points.count}, cells.scalar_type());
    interpolate_mesh(ctx.backend(), mesh, points, nodes, data_of<T>(values));
    return values;
  });
}

Tensor packed_poisson_op(const Tensor& modes, const Tensor& tables, double scale) {
  OpContext ctx(modes);
  const int64_t size = tables.numel() / 4;
  require(size % 2 == 0, "only a mesh of even size can be packed");
  const Shape shape{size, size, size / 2, 2};
  return dispatch_dtype(modes, [&](auto zero) {
    using T = decltype(zero);
    const T* packed = ctx.array<T>(modes, "modes", shape);
    const T* factors = ctx.array<T>(tables, "tables", {4, size});
    Tensor result = ctx.output(shape, modes.scalar_type());
    const PackedPoisson<T> solve{packed, factors, data_of<T>(result), size, static_cast<T>(scale)};
    ctx.backend().for_ranges(result.numel(), solve);
    return result;
  });
}

}  // namespace

TORCHFOF_OPERATORS(
    {"_paint(Tensor cells, Tensor weights, int[] shape, int width, int order, bool gradient) "
     "-> Tensor",
     TORCHFOF_KERNEL(paint_op)},
    {"_read(Tensor cells, Tensor field, int[] shape, int width, int order, bool gradient) -> "
     "Tensor",
     TORCHFOF_KERNEL(interpolate_op)},
    {"_packed_poisson(Tensor modes, Tensor tables, float scale) -> Tensor",
     TORCHFOF_KERNEL(packed_poisson_op)})

}  // namespace torchfof
