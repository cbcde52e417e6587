// A particle's cloud: the nodes of a periodic mesh that it reaches, and its share in each.
//
// A cloud spreads a particle's weights over its nodes, or reads a field from them; each is the
// other's transpose. Both have a row for every partial derivative of one `order` by the particle's
// position, so that the pair is closed under differentiation.
#pragma once

#include "core/portable.h"

namespace torchfof {

struct Mesh {
  int dims = 0;
  int64_t size[kMaxDims] = {};
  int width = 2;  // nodes along an axis: 2 for cloud in cell, 3 for triangular shaped cloud
  int order = 0;
  int partials = 1;     // dims^order; a partial's digits in base `dims` are its axes
  bool slopes = false;  // three rows per partial, for the field's slope along each axis

  TORCHFOF_HD int rows() const { return slopes ? 3 * partials : partials; }
  TORCHFOF_HD bool has_cubes() const { return dims == 3 && width == 2; }

  int64_t nodes() const {
    int64_t total = 1;
    for (int axis = 0; axis < dims; ++axis) {
      total *= size[axis];
    }
    return total;
  }
};

// One particle's entries in an array [rows, count].
template <class T>
struct Column {
  T* top;
  int64_t count;

  TORCHFOF_HD T& operator[](int row) const { return top[row * count]; }
};

// In integers, since a float division may round to either side of a whole number.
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

// Where a cloud begins along one axis.
template <class T>
struct Place {
  int64_t first = 0;
  T part = static_cast<T>(NAN);  // in [0, 1]: how far it has moved towards beginning one node later

  TORCHFOF_HD TORCHFOF_INLINE Place(T x, int64_t size, int width) {
    if (__builtin_expect(x >= 0 && x < static_cast<T>(size), 1)) {
      first = static_cast<int64_t>(x);
      part = x - static_cast<T>(first);
    } else {
      *this = outside(x, size);
    }
    if (width == 3) {
      const bool early = part < T{0.5};
      first = wrap_node(first - static_cast<int64_t>(early), size);
      part += early ? T{0.5} : T{-0.5};
    }
  }

 private:
  Place() = default;

  // A position that no integer holds reaches node 0, with shares that are NaN.
  TORCHFOF_HD TORCHFOF_INLINE static Place outside(T x, int64_t size) {
    Place place;
    if (std::fabs(x) < static_cast<T>(0x1p62)) {
      auto below = static_cast<int64_t>(x);
      below -= static_cast<int64_t>(x < static_cast<T>(below));
      place.first = wrap_node(below, size);
      place.part = x - static_cast<T>(below);
    }
    return place;
  }
};

// The shares of the nodes along one axis, differentiated `times` times.
template <class T>
struct Shares {
  T of[3] = {};

  Shares() = default;

  TORCHFOF_HD TORCHFOF_INLINE Shares(T part, int width, int times) {
    const T rest = 1 - part;
    if (width == 2 && times == 0) {
      set(rest, part, 0);
    } else if (width == 2 && times == 1) {
      set(-1, 1, 0);
    } else if (width == 3 && times == 0) {
      set(rest * rest * T{0.5}, T{0.5} + part * rest, part * part * T{0.5});
    } else if (width == 3 && times == 1) {
      set(-rest, rest - part, part);
    } else if (width == 3 && times == 2) {
      set(1, -2, 1);
    }
  }

 private:
  TORCHFOF_HD TORCHFOF_INLINE void set(T first, T second, T third) {
    of[0] = first;
    of[1] = second;
    of[2] = third;
  }
};

// How often a partial derivative differentiates along `axis`.
TORCHFOF_HD TORCHFOF_INLINE int times_along(int axis, int partial, int order, int dims) {
  int times = 0;
  for (int digit = 0; digit < order; ++digit, partial /= dims) {
    times += static_cast<int>(partial % dims == axis);
  }
  return times;
}

// Of either width, in any number of dimensions. Cube (cubes.h) is the fast special case.
template <class T>
class Cloud {
 public:
  // How the field that it works on differs from the mesh, along the first axis.
  static constexpr int kPlanesBefore = 0;
  static constexpr int kExtraPlanes = 0;

  TORCHFOF_HD Cloud(const Mesh& mesh, Column<const T> position) : mesh_(mesh) {
    int64_t stride = 1;
    for (int axis = mesh.dims - 1; axis >= 0; stride *= mesh.size[axis--]) {
      const Place<T> place(position[axis], mesh.size[axis], mesh.width);
      part_[axis] = place.part;
      int64_t node = place.first;
      for (int64_t& offset : offset_[axis]) {
        offset = node * stride;
        node = next_node(node, mesh.size[axis]);
      }
    }
  }

  template <class Sink>
  TORCHFOF_HD void spread(Column<const T> weights, const Sink& sink) const {
    for (int partial = 0; partial < mesh_.partials; ++partial) {
      const T weight = weights[partial];
      visit(partial, [&](int64_t node, T share) { sink.add(node, share * weight); });
    }
  }

  TORCHFOF_HD void read(const T* field, Column<T> values) const {
    for (int partial = 0; partial < mesh_.partials; ++partial) {
      T sum = 0;
      visit(partial, [&](int64_t node, T share) { sum += share * field[node]; });
      values[partial] = sum;
    }
  }

 private:
  // f(node, share) for every node, a line along the last axis at a time.
  template <class F>
  TORCHFOF_HD void visit(int partial, const F& f) const {
    const int last = mesh_.dims - 1;
    Shares<T> shares[kMaxDims];
    for (int axis = 0; axis <= last; ++axis) {
      shares[axis] = {part_[axis], mesh_.width, times_along(axis, partial, mesh_.order, last + 1)};
    }
    int step[kMaxDims] = {};
    for (int carry = 0; carry >= 0;) {
      int64_t line = 0;
      T share = 1;
      for (int axis = 0; axis < last; ++axis) {
        line += offset_[axis][step[axis]];
        share *= shares[axis].of[step[axis]];
      }
      for (int along = 0; along < mesh_.width; ++along) {
        f(line + offset_[last][along], share * shares[last].of[along]);
      }
      for (carry = last - 1; carry >= 0 && ++step[carry] == mesh_.width; --carry) {
        step[carry] = 0;
      }
    }
  }

  const Mesh& mesh_;
  int64_t offset_[kMaxDims][3] = {};
  T part_[kMaxDims] = {};
};

}  // namespace torchfof
