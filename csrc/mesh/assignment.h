// Mass assignment (CIC and TSC): the nodes of a periodic mesh that a particle touches, and its
// weight in each. Positions are in cells.
//
// A stencil spreads a particle's weights over its nodes, or interpolates a field from them; each is
// the other's transpose. Both have a channel for every partial derivative of one `order` with
// respect to the particle's position, so that the pair is closed under differentiation.
#pragma once

#include "core/portable.h"

namespace torchfof {

struct Mesh {
  int dims = 0;
  int64_t size[kMaxDims] = {};
  int width = 2;  // nodes along an axis: 2 for cloud in cell, 3 for triangular shaped cloud
  int order = 0;
  int partials = 1;       // dims^order; a partial's digits in base `dims` are its axes
  bool gradient = false;  // three channels per partial, for the components of the field's gradient

  TORCHFOF_HD int channels() const { return gradient ? 3 * partials : partials; }
  TORCHFOF_HD bool is_cic_3d() const { return dims == 3 && width == 2; }

  int64_t nodes() const {
    int64_t total = 1;
    for (int axis = 0; axis < dims; ++axis) {
      total *= size[axis];
    }
    return total;
  }
};

// One particle's entries in an array [channels, count].
template <class T>
struct StridedView {
  T* data;
  int64_t count;

  TORCHFOF_HD T& operator[](int channel) const { return data[channel * count]; }
};

// Wraps a node index in integers, since a float division may round across a whole number.
TORCHFOF_HD TORCHFOF_INLINE int64_t wrap_node(int64_t node, int64_t size) {
  if (__builtin_expect(static_cast<uint64_t>(node) < static_cast<uint64_t>(size), 1)) {
    return node;
  }
  if (node < -size || node >= 2 * size) {
    node %= size;
  }
  return node < 0 ? node + size : (node < size ? node : node - size);
}

TORCHFOF_HD TORCHFOF_INLINE int64_t next_node(int64_t node, int64_t size) {
  return node + 1 == size ? 0 : node + 1;
}

// The first node of a particle's stencil along one axis.
template <class T>
struct AxisPosition {
  int64_t first = 0;
  T fraction = static_cast<T>(NAN);  // in [0, 1]: the progress towards the next first node

  TORCHFOF_HD TORCHFOF_INLINE AxisPosition(T x, int64_t size, int width) {
    if (__builtin_expect(x >= 0 && x < static_cast<T>(size), 1)) {
      first = static_cast<int64_t>(x);
      fraction = x - static_cast<T>(first);
    } else {
      *this = outside(x, size);
    }
    if (width == 3) {
      const bool in_first_half = fraction < T{0.5};
      first = wrap_node(first - static_cast<int64_t>(in_first_half), size);
      fraction += in_first_half ? T{0.5} : T{-0.5};
    }
  }

 private:
  AxisPosition() = default;

  // A position too large for an integer, or NaN, gets node 0 and weights that are NaN.
  TORCHFOF_HD TORCHFOF_INLINE static AxisPosition outside(T x, int64_t size) {
    AxisPosition along_axis;
    if (std::fabs(x) < static_cast<T>(0x1p62)) {
      auto below = static_cast<int64_t>(x);
      below -= static_cast<int64_t>(x < static_cast<T>(below));
      along_axis.first = wrap_node(below, size);
      along_axis.fraction = x - static_cast<T>(below);
    }
    return along_axis;
  }
};

// The weights of the nodes along one axis, or their first or second `derivative`.
template <class T>
struct AxisWeights {
  T weight[3] = {};

  AxisWeights() = default;

  TORCHFOF_HD TORCHFOF_INLINE AxisWeights(T fraction, int width, int derivative) {
    const T complement = 1 - fraction;
    if (width == 2 && derivative == 0) {
      set(complement, fraction, 0);
    } else if (width == 2 && derivative == 1) {
      set(-1, 1, 0);
    } else if (width == 3 && derivative == 0) {
      set(complement * complement * T{0.5}, T{0.5} + fraction * complement,
          fraction * fraction * T{0.5});
    } else if (width == 3 && derivative == 1) {
      set(-complement, complement - fraction, fraction);
    } else if (width == 3 && derivative == 2) {
      set(1, -2, 1);
    }
  }

 private:
  TORCHFOF_HD TORCHFOF_INLINE void set(T first, T second, T third) {
    weight[0] = first;
    weight[1] = second;
    weight[2] = third;
  }
};

// Returns how many times a partial derivative differentiates along `axis`.
TORCHFOF_HD TORCHFOF_INLINE int order_along(int axis, int partial, int order, int dims) {
  int derivative = 0;
  for (int digit = 0; digit < order; ++digit, partial /= dims) {
    derivative += static_cast<int>(partial % dims == axis);
  }
  return derivative;
}

// CIC or TSC in any number of dimensions. CicStencil (mesh/cic_stencil.h) is the fast special case.
template <class T>
class GeneralStencil {
 public:
  // It needs no ghost planes along the first axis of the field.
  static constexpr int kPlanesBefore = 0;
  static constexpr int kExtraPlanes = 0;

  TORCHFOF_HD GeneralStencil(const Mesh& mesh, StridedView<const T> position) : mesh_(mesh) {
    int64_t stride = 1;
    for (int axis = mesh.dims - 1; axis >= 0; stride *= mesh.size[axis--]) {
      const AxisPosition<T> along_axis(position[axis], mesh.size[axis], mesh.width);
      fraction_[axis] = along_axis.fraction;
      int64_t node = along_axis.first;
      for (int64_t& offset : offset_[axis]) {
        offset = node * stride;
        node = next_node(node, mesh.size[axis]);
      }
    }
  }

  template <class Sink>
  TORCHFOF_HD void spread(StridedView<const T> weights, const Sink& sink) const {
    for (int partial = 0; partial < mesh_.partials; ++partial) {
      const T value = weights[partial];
      visit(partial, [&](int64_t node, T node_weight) { sink.add(node, node_weight * value); });
    }
  }

  TORCHFOF_HD void read(const T* field, StridedView<T> values) const {
    for (int partial = 0; partial < mesh_.partials; ++partial) {
      T sum = 0;
      visit(partial, [&](int64_t node, T node_weight) { sum += node_weight * field[node]; });
      values[partial] = sum;
    }
  }

 private:
  // Calls f(node, weight) for every node, one line along the last axis at a time.
  template <class F>
  TORCHFOF_HD void visit(int partial, const F& f) const {
    const int last = mesh_.dims - 1;
    AxisWeights<T> axis_weights[kMaxDims];
    for (int axis = 0; axis <= last; ++axis) {
      axis_weights[axis] = {fraction_[axis], mesh_.width,
                            order_along(axis, partial, mesh_.order, last + 1)};
    }
    int step[kMaxDims] = {};
    for (int carry = 0; carry >= 0;) {
      int64_t line = 0;
      T node_weight = 1;
      for (int axis = 0; axis < last; ++axis) {
        line += offset_[axis][step[axis]];
        node_weight *= axis_weights[axis].weight[step[axis]];
      }
      for (int along = 0; along < mesh_.width; ++along) {
        f(line + offset_[last][along], node_weight * axis_weights[last].weight[along]);
      }
      for (carry = last - 1; carry >= 0 && ++step[carry] == mesh_.width; --carry) {
        step[carry] = 0;
      }
    }
  }

  const Mesh& mesh_;
  int64_t offset_[kMaxDims][3] = {};
  T fraction_[kMaxDims] = {};
};

}  // namespace torchfof
