// Painting particles on a mesh, with the same bits on any number of threads, and reading it.
#pragma once

#include <algorithm>

#include "core/atomics.h"
#include "core/backend.h"
#include "mesh/cic_stencil.h"

namespace torchfof {

template <class T>
struct MeshParticles {
  const T* positions;  // [dims, count], in cells
  const T* weights;    // [channels, count]; null when interpolating
  int64_t count;

  TORCHFOF_HD StridedView<const T> position(int64_t i) const { return {positions + i, count}; }
  TORCHFOF_HD StridedView<const T> weight(int64_t i) const { return {weights + i, count}; }
};

// The nodes that one host thread owns.
template <class T>
struct SlabSums {
  T* field;
  int64_t begin;
  int64_t size;

  TORCHFOF_HD bool owns(int64_t node) const {
    return static_cast<uint64_t>(node - begin) < static_cast<uint64_t>(size);
  }

  TORCHFOF_HD TORCHFOF_INLINE void add(int64_t node, T value) const {
    if (owns(node)) {
      field[node] += value;
    }
  }

  TORCHFOF_HD TORCHFOF_INLINE void add_pair(int64_t plane, int64_t in_plane, Vec2<T> values) const {
    if (__builtin_expect(owns(plane), 1)) {
      const Vec2<T> sums = load_pair(field + plane + in_plane) + values;
      memcpy(field + plane + in_plane, &sums, sizeof sums);
    }
  }
};

// A thread paints one slab of the mesh, so each node adds its terms in the order of the particles.
template <class Scheme, class Backend, class T>
void paint_slabs(Backend& backend, const Mesh& mesh, MeshParticles<T> points, T* field,
                 int64_t nodes) {
  const int64_t planes = mesh.size[0] + Scheme::kExtraPlanes;
  const int64_t plane_size = nodes / planes;
  const int64_t slabs = min_of(backend.parts(points.count + nodes / 32), planes);
  const int margin = mesh.gradient ? 2 : 0;
  backend.for_tasks(slabs, [&](int64_t slab, int /*worker*/) {
    const int64_t begin = planes * slab / slabs;
    const int64_t thickness = planes * (slab + 1) / slabs - begin;
    // A stencil touches this slab if it begins in the `reach` planes from `first_plane` on.
    const int64_t first_plane = begin - margin - (mesh.width - 1) - Scheme::kPlanesBefore;
    const int64_t reach = thickness + 2 * margin + mesh.width - 1;
    const SlabSums<T> sums{field, begin * plane_size, thickness * plane_size};
    std::fill_n(field + sums.begin, sums.size, T{0});
    // With local copies, the compiler knows that the sums do not alias them.
    const Mesh local = mesh;
    const MeshParticles<T> local_points = points;
    for (int64_t i = 0; i < local_points.count; ++i) {
      if (reach >= planes ||
          wrap_node(AxisPosition<T>(local_points.positions[i], local.size[0], local.width).first -
                        first_plane,
                    planes) < reach) {
        Scheme(local, local_points.position(i)).spread(local_points.weight(i), sums);
      }
    }
  });
}

// Fixed-point sums, which do not depend on their order. A first, counting pass gives each node a
// scale of its own, from its largest term and the number of terms. So no sum overflows, and a light
// node keeps its digits beside a heavy one.
template <class T>
struct FixedPointSums {
  static constexpr int kBits = 62;           // of an int64, leaving the sign and one for rounding
  static constexpr int kEmpty = -(1 << 12);  // both lie beyond any exponent of a double
  static constexpr int kNotFinite = 1 << 12;

  int* exponents;  // 2^exponent bounds a node's terms while counting, and then their sum
  int64_t* sums;   // the number of terms while counting
  bool counting;

  TORCHFOF_HD TORCHFOF_NOINLINE void add(int64_t node, T value) const {
    if (value == 0) {
      return;
    }
    int64_t term = 1;
    if (counting) {
      int exponent = kNotFinite;
      if (std::isfinite(value)) {
        std::frexp(value, &exponent);
      }
      atomic_max(exponents[node], exponent);
    } else if (exponents[node] < kNotFinite) {
      term = std::llrint(std::ldexp(value, kBits - exponents[node]));
    }
    atomic_add(sums[node], term);
  }

  TORCHFOF_HD void add_pair(int64_t plane, int64_t in_plane, Vec2<T> values) const {
    add(plane + in_plane, values[0]);
    add(plane + in_plane + 1, values[1]);
  }

  TORCHFOF_HD void choose_scale(int64_t node) const {
    exponents[node] += bit_width(sums[node]);
    sums[node] = 0;
  }

  TORCHFOF_HD T total(int64_t node) const {
    const int exponent = exponents[node];
    return exponent < kNotFinite ? std::ldexp(static_cast<T>(sums[node]), exponent - kBits)
                                 : static_cast<T>(NAN);
  }
};

template <class Backend, class T>
void finish_pass(Backend& backend, int64_t nodes, FixedPointSums<T> sums, T* field) {
  backend.for_each(nodes, [=] TORCHFOF_HD(int64_t node) {
    if (sums.counting) {
      sums.choose_scale(node);
    } else {
      field[node] = sums.total(node);
    }
  });
}

// Paints with a thread per particle, as a GPU needs.
template <class Scheme, class Backend, class T>
void paint_atomically(Backend& backend, const Mesh& mesh, MeshParticles<T> points, T* field,
                      int64_t nodes) {
  const auto exponents = full(backend, nodes, int{FixedPointSums<T>::kEmpty});
  const auto integers = full(backend, nodes, int64_t{0});
  for (const bool counting : {true, false}) {
    const FixedPointSums<T> sums{exponents.data(), integers.data(), counting};
    backend.for_each(points.count, [=] TORCHFOF_HD(int64_t i) {
      Scheme(mesh, points.position(i)).spread(points.weight(i), sums);
    });
    finish_pass(backend, nodes, sums, field);
  }
}

template <class Scheme, class Backend, class T>
void paint_stencils(Backend& backend, const Mesh& mesh, MeshParticles<T> points, T* field,
                    int64_t nodes) {
  if constexpr (Backend::kIsGpu) {
    paint_atomically<Scheme>(backend, mesh, points, field, nodes);
  } else {
    paint_slabs<Scheme>(backend, mesh, points, field, nodes);
  }
}

template <class Scheme, class Backend, class T>
void interpolate_stencils(Backend& backend, const Mesh& mesh, MeshParticles<T> points,
                          const T* field, T* values) {
  backend.for_ranges(points.count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    const Mesh local = mesh;
    for (int64_t i = begin; i < end; ++i) {
      Scheme(local, points.position(i)).read(field, {values + i, points.count});
    }
  });
}

// Sets every node of `field`.
template <class Backend, class T>
void paint_mesh(Backend& backend, const Mesh& mesh, MeshParticles<T> points, T* field) {
  if (!mesh.is_cic_3d()) {
    paint_stencils<GeneralStencil<T>>(backend, mesh, points, field, mesh.nodes());
    return;
  }
  const auto padded = backend.template allocate<T>(nodes_with_ghosts(mesh));
  paint_stencils<CicStencil<T>>(backend, mesh, points, padded.data(), padded.size());
  backend.for_ranges(mesh.nodes(), GhostCopy<T>{mesh, padded.data(), field, true});
}

// Interpolates the field at the particles. `values` is [channels, count].
template <class Backend, class T>
void interpolate_mesh(Backend& backend, const Mesh& mesh, MeshParticles<T> points, const T* field,
                      T* values) {
  if (!mesh.is_cic_3d()) {
    interpolate_stencils<GeneralStencil<T>>(backend, mesh, points, field, values);
    return;
  }
  const auto padded = backend.template allocate<T>(nodes_with_ghosts(mesh));
  backend.for_ranges(mesh.nodes(), GhostCopy<T>{mesh, field, padded.data(), false});
  interpolate_stencils<CicStencil<T>>(backend, mesh, points, static_cast<const T*>(padded.data()),
                                      values);
}

}  // namespace torchfof
