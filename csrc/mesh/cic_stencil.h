// The cloud (clouds.h) of the simulator: cloud in cell in three dimensions, with ghosts.
//
// It can read the field's slopes in place of the field. These are fourth-order differences, since
// an exact gradient would ring around each particle, and are taken only at the particle's eight
// corners, which saves three meshes and the passes over them.
#pragma once

#include "mesh/ghosts.h"

namespace torchfof {

template <class T>
class Cube {
 public:
  static constexpr int kPlanesBefore = kGhostsBefore;
  static constexpr int kExtraPlanes = kGhosts;

  TORCHFOF_HD TORCHFOF_INLINE Cube(const Mesh& mesh, Column<const T> position)
      : order_(mesh.order),
        partials_(mesh.partials),
        slopes_(mesh.slopes),
        row_(mesh.size[2] + kGhosts),
        plane_((mesh.size[1] + kGhosts) * row_) {
    const Place<T> x(position[0], mesh.size[0], 2);
    const Place<T> y(position[1], mesh.size[1], 2);
    const Place<T> z(position[2], mesh.size[2], 2);
    x_ = x.part;
    y_ = y.part;
    z_ = z.part;
    first_plane_ = (x.first + kGhostsBefore) * plane_;
    within_ = (y.first + kGhostsBefore) * row_ + z.first + kGhostsBefore;
  }

  template <class Sink>
  TORCHFOF_HD TORCHFOF_INLINE void spread(Column<const T> weights, const Sink& sink) const {
    const auto add = [&](int i, int j, int k, Duo<T> values) {
      sink.add_duo(first_plane_ + i * plane_, within_ + j * row_ + k, values);
    };
    if (!slopes_) {
      const Corners corners = shared_out(weights);
      for (int edge = 0; edge < 4; ++edge) {
        add(edge / 2, edge % 2, 0, corners.at[edge]);
      }
      return;
    }
    const Corners x = shared_out(every_third(weights, 0));
    const Corners y = shared_out(every_third(weights, 1));
    for (int side = 0; side < 2; ++side) {
      const Line along_x(x.at[side], x.at[2 + side]);
      const Line along_y(y.at[2 * side], y.at[2 * side + 1]);
      for (int step = 0; step < 6; ++step) {
        add(step - 2, side, 0, along_x.at[step]);
        add(side, step - 2, 0, along_y.at[step]);
      }
    }
    const Corners z = shared_out(every_third(weights, 2));
    for (int edge = 0; edge < 4; ++edge) {
      const T low = z.at[edge][0];
      const T high = z.at[edge][1];
      add(edge / 2, edge % 2, -2, low * Duo<T>{-kFar, -kNear} + high * Duo<T>{0, -kFar});
      add(edge / 2, edge % 2, 0, kNear * Duo<T>{-high, low});
      add(edge / 2, edge % 2, 2, low * Duo<T>{kFar, 0} + high * Duo<T>{kNear, kFar});
    }
  }

  TORCHFOF_HD TORCHFOF_INLINE void read(const T* field, Column<T> values) const {
    if (slopes_) {
      read_slope<1, 0, 0>(field, every_third(values, 0));
      read_slope<0, 1, 0>(field, every_third(values, 1));
      read_slope<0, 0, 1>(field, every_third(values, 2));
      return;
    }
    Corners corners;
    for (int edge = 0; edge < 4; ++edge) {
      corners.at[edge] = load(field, edge / 2, edge % 2, 0);
    }
    interpolate(corners, values);
  }

 private:
  // The weights of the nodes one and two ahead in a slope; those behind have the opposite sign.
  static constexpr T kNear = static_cast<T>(2.0 / 3);
  static constexpr T kFar = static_cast<T>(-1.0 / 12);

  // The ends of the four edges along z, at 2 x + y.
  struct Corners {
    Duo<T> at[4] = {};
  };

  // What six nodes in a line count for in a weighted sum of the slopes at the middle two.
  struct Line {
    Duo<T> at[6];

    TORCHFOF_HD TORCHFOF_INLINE Line(Duo<T> low, Duo<T> high)
        : at{-kFar * low, -kNear * low - kFar * high, -kNear * high,
             kNear * low, kFar * low + kNear * high,  kFar * high} {}
  };

  // At a distance in nodes from the first corner.
  TORCHFOF_HD TORCHFOF_INLINE Duo<T> load(const T* field, int i, int j, int k) const {
    return load_duo(field + first_plane_ + within_ + (i * plane_ + j * row_ + k));
  }

  // The rows that concern the slope along one axis.
  template <class U>
  TORCHFOF_HD static Column<U> every_third(Column<U> column, int axis) {
    return {&column[axis], 3 * column.count};
  }

  TORCHFOF_HD TORCHFOF_COLD static Shares<T> higher(T part, int axis, int partial, int order) {
    return {part, 2, times_along(axis, partial, order, 3)};
  }

  // f(partial, x, y, z) with the shares along each axis. The first two orders, on which a
  // simulation spends its time, are spelled out so that their shares are known to the compiler.
  template <class F>
  TORCHFOF_HD TORCHFOF_INLINE void for_partials(const F& f) const {
    const auto of = [](T part, int times) { return Shares<T>(part, 2, times); };
    if (order_ == 0) {
      f(0, of(x_, 0), of(y_, 0), of(z_, 0));
    } else if (order_ == 1) {
      f(0, of(x_, 1), of(y_, 0), of(z_, 0));
      f(1, of(x_, 0), of(y_, 1), of(z_, 0));
      f(2, of(x_, 0), of(y_, 0), of(z_, 1));
    } else {
      for (int partial = 0; partial < partials_; ++partial) {
        f(partial, higher(x_, 0, partial, order_), higher(y_, 1, partial, order_),
          higher(z_, 2, partial, order_));
      }
    }
  }

  TORCHFOF_HD TORCHFOF_INLINE Corners shared_out(Column<const T> weights) const {
    Corners corners;
    for_partials([&](int partial, Shares<T> x, Shares<T> y, Shares<T> z) {
      const Duo<T> ends = weights[partial] * Duo<T>{z.of[0], z.of[1]};
      for (int edge = 0; edge < 4; ++edge) {
        const Duo<T> part = x.of[edge / 2] * (y.of[edge % 2] * ends);
        corners.at[edge] = partial == 0 ? part : corners.at[edge] + part;
      }
    });
    return corners;
  }

  TORCHFOF_HD TORCHFOF_INLINE void interpolate(const Corners& corners, Column<T> values) const {
    for_partials([&](int partial, Shares<T> x, Shares<T> y, Shares<T> z) {
      const Duo<T> ends = y.of[0] * (x.of[0] * corners.at[0] + x.of[1] * corners.at[2]) +
                          y.of[1] * (x.of[0] * corners.at[1] + x.of[1] * corners.at[3]);
      values[partial] = z.of[0] * ends[0] + z.of[1] * ends[1];
    });
  }

  // Along the unit vector (kX, kY, kZ).
  template <int kX, int kY, int kZ>
  TORCHFOF_HD TORCHFOF_INLINE void read_slope(const T* field, Column<T> values) const {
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
  bool slopes_;
  T x_, y_, z_;  // within the cell
  int64_t row_;  // strides
  int64_t plane_;
  int64_t first_plane_;  // these two add up to the first corner
  int64_t within_;
};

}  // namespace torchfof
