// The simulator's fast stencil: cloud in cell in three dimensions, on a mesh with ghost nodes.
//
// It can interpolate the field's gradient instead of the field. That is a fourth-order finite
// difference, since a spectral gradient would ring around each particle. It is taken only at the
// particle's eight corners, which saves three meshes and the passes over them.
#pragma once

#include "mesh/ghosts.h"

namespace torchfof {

template <class T>
class CicStencil {
 public:
  static constexpr int kPlanesBefore = kGhostsBefore;
  static constexpr int kExtraPlanes = kGhosts;

  TORCHFOF_HD TORCHFOF_INLINE CicStencil(const Mesh& mesh, StridedView<const T> position)
      : order_(mesh.order),
        partials_(mesh.partials),
        gradient_(mesh.gradient),
        row_stride_(mesh.size[2] + kGhosts),
        plane_stride_((mesh.size[1] + kGhosts) * row_stride_) {
    const AxisPosition<T> x(position[0], mesh.size[0], 2);
    const AxisPosition<T> y(position[1], mesh.size[1], 2);
    const AxisPosition<T> z(position[2], mesh.size[2], 2);
    x_ = x.fraction;
    y_ = y.fraction;
    z_ = z.fraction;
    first_plane_ = (x.first + kGhostsBefore) * plane_stride_;
    in_plane_ = (y.first + kGhostsBefore) * row_stride_ + z.first + kGhostsBefore;
  }

  template <class Sink>
  TORCHFOF_HD TORCHFOF_INLINE void spread(StridedView<const T> weights, const Sink& sink) const {
    const auto add = [&](int i, int j, int k, Vec2<T> values) {
      sink.add_pair(first_plane_ + i * plane_stride_, in_plane_ + j * row_stride_ + k, values);
    };
    if (!gradient_) {
      const Corners corners = corner_weights(weights);
      for (int edge = 0; edge < 4; ++edge) {
        add(edge / 2, edge % 2, 0, corners.at[edge]);
      }
      return;
    }
    const Corners x = corner_weights(component(weights, 0));
    const Corners y = corner_weights(component(weights, 1));
    for (int side = 0; side < 2; ++side) {
      const LineWeights along_x(x.at[side], x.at[2 + side]);
      const LineWeights along_y(y.at[2 * side], y.at[2 * side + 1]);
      for (int step = 0; step < 6; ++step) {
        add(step - 2, side, 0, along_x.at[step]);
        add(side, step - 2, 0, along_y.at[step]);
      }
    }
    const Corners z = corner_weights(component(weights, 2));
    for (int edge = 0; edge < 4; ++edge) {
      const T low = z.at[edge][0];
      const T high = z.at[edge][1];
      add(edge / 2, edge % 2, -2, low * Vec2<T>{-kFar, -kNear} + high * Vec2<T>{0, -kFar});
      add(edge / 2, edge % 2, 0, kNear * Vec2<T>{-high, low});
      add(edge / 2, edge % 2, 2, low * Vec2<T>{kFar, 0} + high * Vec2<T>{kNear, kFar});
    }
  }

  TORCHFOF_HD TORCHFOF_INLINE void read(const T* field, StridedView<T> values) const {
    if (gradient_) {
      read_derivative<1, 0, 0>(field, component(values, 0));
      read_derivative<0, 1, 0>(field, component(values, 1));
      read_derivative<0, 0, 1>(field, component(values, 2));
      return;
    }
    Corners corners;
    for (int edge = 0; edge < 4; ++edge) {
      corners.at[edge] = load(field, edge / 2, edge % 2, 0);
    }
    interpolate(corners, values);
  }

 private:
  // The finite-difference weights one and two nodes ahead. Those behind have the opposite sign.
  static constexpr T kNear = static_cast<T>(2.0 / 3);
  static constexpr T kFar = static_cast<T>(-1.0 / 12);

  // The values at both ends of the cell's four edges along z. Edge (x, y) has the index 2 x + y.
  struct Corners {
    Vec2<T> at[4] = {};
  };

  // The weights of six nodes in a line, in a weighted sum of the derivatives at the middle two.
  struct LineWeights {
    Vec2<T> at[6];

    TORCHFOF_HD TORCHFOF_INLINE LineWeights(Vec2<T> low, Vec2<T> high)
        : at{-kFar * low, -kNear * low - kFar * high, -kNear * high,
             kNear * low, kFar * low + kNear * high,  kFar * high} {}
  };

  // Loads the two nodes along z at offset (i, j, k) from the first corner.
  TORCHFOF_HD TORCHFOF_INLINE Vec2<T> load(const T* field, int i, int j, int k) const {
    return load_pair(field + first_plane_ + in_plane_ + (i * plane_stride_ + j * row_stride_ + k));
  }

  // Selects the channels of the gradient's component along one axis.
  template <class U>
  TORCHFOF_HD static StridedView<U> component(StridedView<U> column, int axis) {
    return {&column[axis], 3 * column.count};
  }

  TORCHFOF_HD TORCHFOF_NOINLINE static AxisWeights<T> higher_order(T fraction, int axis,
                                                                   int partial, int order) {
    return {fraction, 2, order_along(axis, partial, order, 3)};
  }

  // Calls f(partial, x, y, z) with the weights along each axis. The first two orders, on which a
  // simulation spends its time, are spelled out so that the compiler knows their weights.
  template <class F>
  TORCHFOF_HD TORCHFOF_INLINE void for_partials(const F& f) const {
    const auto axis = [](T fraction, int derivative) {
      return AxisWeights<T>(fraction, 2, derivative);
    };
    if (order_ == 0) {
      f(0, axis(x_, 0), axis(y_, 0), axis(z_, 0));
    } else if (order_ == 1) {
      f(0, axis(x_, 1), axis(y_, 0), axis(z_, 0));
      f(1, axis(x_, 0), axis(y_, 1), axis(z_, 0));
      f(2, axis(x_, 0), axis(y_, 0), axis(z_, 1));
    } else {
      for (int partial = 0; partial < partials_; ++partial) {
        f(partial, higher_order(x_, 0, partial, order_), higher_order(y_, 1, partial, order_),
          higher_order(z_, 2, partial, order_));
      }
    }
  }

  TORCHFOF_HD TORCHFOF_INLINE Corners corner_weights(StridedView<const T> weights) const {
    Corners corners;
    for_partials([&](int partial, AxisWeights<T> x, AxisWeights<T> y, AxisWeights<T> z) {
      const Vec2<T> ends = weights[partial] * Vec2<T>{z.weight[0], z.weight[1]};
      for (int edge = 0; edge < 4; ++edge) {
        const Vec2<T> fraction = x.weight[edge / 2] * (y.weight[edge % 2] * ends);
        corners.at[edge] = partial == 0 ? fraction : corners.at[edge] + fraction;
      }
    });
    return corners;
  }

  TORCHFOF_HD TORCHFOF_INLINE void interpolate(const Corners& corners,
                                               StridedView<T> values) const {
    for_partials([&](int partial, AxisWeights<T> x, AxisWeights<T> y, AxisWeights<T> z) {
      const Vec2<T> ends =
          y.weight[0] * (x.weight[0] * corners.at[0] + x.weight[1] * corners.at[2]) +
          y.weight[1] * (x.weight[0] * corners.at[1] + x.weight[1] * corners.at[3]);
      values[partial] = z.weight[0] * ends[0] + z.weight[1] * ends[1];
    });
  }

  // Interpolates the derivative along the unit vector (kX, kY, kZ).
  template <int kX, int kY, int kZ>
  TORCHFOF_HD TORCHFOF_INLINE void read_derivative(const T* field, StridedView<T> values) const {
    Corners corners;
    for (int edge = 0; edge < 4; ++edge) {
      const auto at = [&](int step) {
        return load(field, edge / 2 + step * kX, edge % 2 + step * kY, step * kZ);
      };
      corners.at[edge] = kNear * (at(1) - at(-1)) + kFar * (at(2) - at(-2));
    }
    interpolate(corners, values);
  }

  int order_;
  int partials_;
  bool gradient_;
  T x_, y_, z_;  // the position within the cell, in [0, 1]
  int64_t row_stride_;
  int64_t plane_stride_;
  int64_t first_plane_;  // first_plane_ + in_plane_ is the index of the first corner
  int64_t in_plane_;
};

}  // namespace torchfof
