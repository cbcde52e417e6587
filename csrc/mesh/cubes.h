// The cloud (clouds.h) of the simulator: cloud in cell in three dimensions.
//
// It can read the field's slopes in place of the field. These are fourth-order differences, since
// an exact gradient would ring around each particle, and are taken only at the particle's eight
// corners, which saves three meshes and the passes over them.
#pragma once

#include "mesh/clouds.h"

namespace torchfof {

template <class T>
class Cube {
 public:
  TORCHFOF_HD TORCHFOF_INLINE Cube(const Mesh& mesh, Column<const T> position)
      : order_(mesh.order), partials_(mesh.partials), slopes_(mesh.slopes) {
    int64_t stride = 1;
    for (int axis = 2; axis >= 0; --axis) {
      const int64_t size = mesh.size[axis];
      const Place<T> place(position[axis], size, 2);
      part_[axis] = place.part;
      int64_t* offset = offset_[axis];
      const int64_t span = size * stride;
      const auto after = [=](int64_t at) { return at + stride == span ? 0 : at + stride; };
      const auto before = [=](int64_t at) { return (at == 0 ? span : at) - stride; };
      offset[2] = place.first * stride;
      offset[3] = after(offset[2]);
      if (slopes_) {
        offset[1] = before(offset[2]);
        offset[0] = before(offset[1]);
        offset[4] = after(offset[3]);
        offset[5] = after(offset[4]);
      }
      stride = span;
    }
  }

  template <class Sink>
  TORCHFOF_HD TORCHFOF_INLINE void spread(Column<const T> weights, const Sink& sink) const {
    if (slopes_) {
      spread_slope<0>(weights, sink);
      spread_slope<1>(weights, sink);
      spread_slope<2>(weights, sink);
      return;
    }
    const Corners corners = shared_out(weights);
    for (int edge = 0; edge < 4; ++edge) {
      sink.add(line<2>(edge) + offset_[2][2], corners.at[corner<2>(edge, 0)]);
      sink.add(line<2>(edge) + offset_[2][3], corners.at[corner<2>(edge, 1)]);
    }
  }

  TORCHFOF_HD TORCHFOF_INLINE void read(const T* field, Column<T> values) const {
    if (slopes_) {
      read_slope<0>(field, values);
      read_slope<1>(field, values);
      read_slope<2>(field, values);
      return;
    }
    Corners corners;
    for (int edge = 0; edge < 4; ++edge) {
      corners.at[corner<2>(edge, 0)] = field[line<2>(edge) + offset_[2][2]];
      corners.at[corner<2>(edge, 1)] = field[line<2>(edge) + offset_[2][3]];
    }
    interpolate(corners, values);
  }

 private:
  // The weights of the nodes one and two ahead in a slope; those behind have the opposite sign.
  static constexpr T kNear = static_cast<T>(2.0 / 3);
  static constexpr T kFar = static_cast<T>(-1.0 / 12);

  // By the bits x, y, z.
  struct Corners {
    T at[8] = {};
  };

  // Either end of one of the four edges along an axis.
  template <int kAxis>
  TORCHFOF_HD static constexpr int corner(int edge, int end) {
    return end * (4 >> kAxis) + edge / 2 * (kAxis == 0 ? 2 : 4) + edge % 2 * (kAxis == 2 ? 2 : 1);
  }

  // The offset that the nodes in line with that edge share.
  template <int kAxis>
  TORCHFOF_HD TORCHFOF_INLINE int64_t line(int edge) const {
    return offset_[kAxis == 0 ? 1 : 0][2 + edge / 2] + offset_[kAxis == 2 ? 1 : 2][2 + edge % 2];
  }

  // The rows that concern the slope along one axis.
  template <class U>
  TORCHFOF_HD static Column<U> every_third(Column<U> column, int axis) {
    return {&column[axis], 3 * column.count};
  }

  // f(partial, x, y, z) with the shares along each axis. The first two orders, on which a
  // simulation spends its time, are spelled out so that their shares are known to the compiler.
  template <class F>
  TORCHFOF_HD TORCHFOF_INLINE void for_partials(const F& f) const {
    const auto along = [&](int axis, int times) { return Shares<T>(part_[axis], 2, times); };
    if (order_ == 0) {
      f(0, along(0, 0), along(1, 0), along(2, 0));
    } else if (order_ == 1) {
      f(0, along(0, 1), along(1, 0), along(2, 0));
      f(1, along(0, 0), along(1, 1), along(2, 0));
      f(2, along(0, 0), along(1, 0), along(2, 1));
    } else {
      for (int partial = 0; partial < partials_; ++partial) {
        const auto at = [&](int axis) {
          return along(axis, times_along(axis, partial, order_, 3));
        };
        f(partial, at(0), at(1), at(2));
      }
    }
  }

  TORCHFOF_HD TORCHFOF_INLINE Corners shared_out(Column<const T> weights) const {
    Corners corners;
    for_partials([&](int partial, Shares<T> x, Shares<T> y, Shares<T> z) {
      const T weight = weights[partial];
      for (int i = 0; i < 8; ++i) {
        corners.at[i] += weight * x.of[i / 4] * y.of[i / 2 % 2] * z.of[i % 2];
      }
    });
    return corners;
  }

  TORCHFOF_HD TORCHFOF_INLINE void interpolate(const Corners& corners, Column<T> values) const {
    for_partials([&](int partial, Shares<T> x, Shares<T> y, Shares<T> z) {
      T face[4];
      for (int i = 0; i < 4; ++i) {
        face[i] = x.of[0] * corners.at[i] + x.of[1] * corners.at[4 + i];
      }
      values[partial] = z.of[0] * (y.of[0] * face[0] + y.of[1] * face[2]) +
                        z.of[1] * (y.of[0] * face[1] + y.of[1] * face[3]);
    });
  }

  template <int kAxis, class Sink>
  TORCHFOF_HD TORCHFOF_INLINE void spread_slope(Column<const T> weights, const Sink& sink) const {
    const Corners corners = shared_out(every_third(weights, kAxis));
    for (int edge = 0; edge < 4; ++edge) {
      const T low = corners.at[corner<kAxis>(edge, 0)];
      const T high = corners.at[corner<kAxis>(edge, 1)];
      const T parts[6] = {-kFar * low, -kNear * low - kFar * high, -kNear * high,
                          kNear * low, kFar * low + kNear * high,  kFar * high};
      for (int step = 0; step < 6; ++step) {
        sink.add(line<kAxis>(edge) + offset_[kAxis][step], parts[step]);
      }
    }
  }

  template <int kAxis>
  TORCHFOF_HD TORCHFOF_INLINE void read_slope(const T* field, Column<T> values) const {
    Corners corners;
    for (int edge = 0; edge < 4; ++edge) {
      const auto at = [&](int step) { return field[line<kAxis>(edge) + offset_[kAxis][step]]; };
      corners.at[corner<kAxis>(edge, 0)] = kNear * (at(3) - at(1)) + kFar * (at(4) - at(0));
      corners.at[corner<kAxis>(edge, 1)] = kNear * (at(4) - at(2)) + kFar * (at(5) - at(1));
    }
    interpolate(corners, every_third(values, kAxis));
  }

  int order_;
  int partials_;
  bool slopes_;
  int64_t offset_[3][6] = {};  // the corners are entries 2 and 3
  T part_[3] = {};
};

}  // namespace torchfof
