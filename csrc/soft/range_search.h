// The points inside each of many balls, whose sizes may differ by any factor.
//
// The work is cut up by rows of cells and then into pieces, so no thread has a whole large ball.
#pragma once

#include "catalog/grouping.h"
#include "core/metric.h"
#include "core/particles.h"

namespace torchfof {

struct Ball {
  double center[3];
  double radius;
};

// Where each of `count` runs begins, if they lie one after another.
struct Runs {
  Buffer<int64_t> offsets;
  int64_t total = 0;

  MemberLists view(const int64_t* members = nullptr) const {
    return {members, offsets.data(), total, offsets.size() - 1};
  }
};

// `sizes` holds a zero and then the size of each run.
template <class Backend>
Runs runs_of(Backend& backend, const Buffer<int64_t>& sizes) {
  backend.inclusive_scan(sizes.data(), sizes.size());
  return {sizes, backend.read(sizes.data() + sizes.size() - 1)};
}

struct BallLists {
  Buffer<int64_t> members;
  Runs runs;

  MemberLists view() const { return runs.view(members.data()); }
};

// Cells that repeat along every axis, open or not, so that their number follows the points' and
// not the volume. Points that share a cell from afar are told apart by their distance.
struct Cells {
  int64_t count[3];
  double per_length[3];

  Cells(const Box& box, double side, int64_t points) {
    const double most = std::ceil(std::cbrt(static_cast<double>(points) + 1));
    for (int axis = 0; axis < 3; ++axis) {
      const double period = box.length[axis];
      const double along = period > 0 ? greater(std::rint(period / side), 1.0) : most;
      const double repeats = std::ceil(along / most);
      const double cells = std::ceil(along / repeats);
      count[axis] = static_cast<int64_t>(cells);
      per_length[axis] = period > 0 ? repeats * cells / period : 1 / side;
    }
  }

  TORCHFOF_HD int64_t place(double x, int axis) const {
    const auto period = static_cast<double>(count[axis]);
    double cell = x * per_length[axis];
    if (!(cell >= 0 && cell < period)) {
      cell = std::floor(cell);
      cell -= period * std::floor(cell / period);
      cell = cell >= 0 && cell < period ? cell : 0;  // beyond 2^53, or not a number
    }
    return static_cast<int64_t>(cell);
  }

  TORCHFOF_HD int64_t after(int64_t cell, int64_t steps, int axis) const {
    return cell + steps - (cell + steps < count[axis] ? 0 : count[axis]);
  }

  struct Span {
    int64_t first;
    int64_t size;
  };

  TORCHFOF_HD Span span(const Ball& ball, int axis) const {
    const double low = ball.center[axis] - ball.radius;
    const double high = ball.center[axis] + ball.radius;
    const double size = std::floor(high * per_length[axis]) - std::floor(low * per_length[axis]);
    const bool all = !(size < static_cast<double>(count[axis]));
    return {place(low, axis), all ? count[axis] : static_cast<int64_t>(size) + 1};
  }
};

struct SortedBody {
  double x[3];
  double mass;
};

// Sets the offset from the ball's center to x, and returns its square.
TORCHFOF_HD inline double offset_from(const Ball& ball, const double* x, const Box& box,
                                      double* offset) {
  for (int axis = 0; axis < 3; ++axis) {
    offset[axis] = minimum_image(x[axis] - ball.center[axis], box.length[axis]);
  }
  return offset[0] * offset[0] + offset[1] * offset[1] + offset[2] * offset[2];
}

struct SortedPoints {
  Box box;
  Cells cells;
  Buffer<SortedBody> bodies;
  Buffer<Index> ids;     // the input row of each body
  Buffer<Index> starts;  // of each cell among the bodies, and then their end
};

// Into cells of about `side`. Only three columns of the points count, and masses need no data.
template <class Backend>
SortedPoints sort_into_cells(Backend& backend, const Particles& points, const Particles& masses,
                             const Box& box, double side) {
  const Cells cells(box, side, points.count);
  const int64_t total = cells.count[0] * cells.count[1] * cells.count[2];
  auto keys = backend.template allocate<Index>(points.count);
  auto order = backend.template allocate<Index>(points.count);
  Index* key = keys.data();
  Index* id = order.data();
  backend.for_each(points.count, [=] TORCHFOF_HD(int64_t i) {
    int64_t cell = 0;
    for (int axis = 0; axis < 3; ++axis) {
      cell = cell * cells.count[axis] + cells.place(points.coordinate(i, axis), axis);
    }
    key[i] = static_cast<Index>(cell);
    id[i] = static_cast<Index>(i);
  });
  auto starts = backend.histogram(points.count, total + 1,
                                  [=] TORCHFOF_HD(int64_t i) { return int64_t{key[i]} + 1; });
  backend.inclusive_scan(starts.data(), starts.size());
  backend.sort_pairs(keys, order, bit_width(total));
  keys.release();
  const auto bodies = backend.template allocate<SortedBody>(points.count);
  SortedBody* body = bodies.data();
  const Index* row = order.data();
  backend.for_each(points.count, [=] TORCHFOF_HD(int64_t k) {
    const int64_t i = row[k];
    body[k] = {{points.coordinate(i, 0), points.coordinate(i, 1), points.coordinate(i, 2)},
               masses.data != nullptr ? masses.coordinate(i, 0) : 0.0};
  });
  return {box, cells, bodies, order, starts};
}

// The stretches of sorted points that a ball may touch: two for each row of cells along z, of
// which the second is what wraps around.
struct Stretches {
  Cells cells;
  const Index* starts;
  Cells::Span* spans;

  struct Stretch {
    Index begin;
    Index end;
    Index ball;
  };

  // Notes the ball's spans for `at`.
  TORCHFOF_HD int64_t count(const Ball* balls, int64_t ball) const {
    Cells::Span* span = spans + 3 * ball;
    for (int axis = 0; axis < 3; ++axis) {
      span[axis] = cells.span(balls[ball], axis);
    }
    return span[0].size * span[1].size * (span[2].first + span[2].size > cells.count[2] ? 2 : 1);
  }

  TORCHFOF_HD Stretch at(int64_t ball, int64_t number) const {
    const Cells::Span x = spans[3 * ball];
    const Cells::Span y = spans[3 * ball + 1];
    const Cells::Span z = spans[3 * ball + 2];
    const bool wraps = number >= x.size * y.size;
    const auto across = static_cast<Index>(wraps ? number - x.size * y.size : number);
    const int64_t i = cells.after(x.first, across / static_cast<Index>(y.size), 0);
    const int64_t j = cells.after(y.first, across % static_cast<Index>(y.size), 1);
    const Index* row = starts + (i * cells.count[1] + j) * cells.count[2];
    const int64_t end = z.first + z.size;
    const auto owner = static_cast<Index>(ball);
    return wraps ? Stretch{row[0], row[end - cells.count[2]], owner}
                 : Stretch{row[z.first], row[lesser(end, cells.count[2])], owner};
  }
};

// Up to 64 sorted points, with a bit for each that lies in the ball.
struct TestedPiece {
  uint64_t inside;
  int64_t begin;
};

// A list of places among the bodies for each ball, in an order that depends on the input alone.
template <class Backend>
BallLists points_within(Backend& backend, const SortedPoints& sorted, const Ball* balls,
                        int64_t count) {
  const auto spans = backend.template allocate<Cells::Span>(3 * count);
  const Stretches layout{sorted.cells, sorted.starts.data(), spans.data()};
  const auto by_ball = backend.template allocate<int64_t>(count + 1);
  int64_t* first = by_ball.data();
  backend.for_each(
      count + 1, [=] TORCHFOF_HD(int64_t h) { first[h] = h > 0 ? layout.count(balls, h - 1) : 0; });
  const MemberLists of_balls = runs_of(backend, by_ball).view();

  const auto stretches = backend.template allocate<Stretches::Stretch>(of_balls.member_count);
  const auto by_stretch = filled(backend, stretches.size() + 1, int64_t{0});
  Stretches::Stretch* stretch = stretches.data();
  int64_t* pieces = by_stretch.data();
  backend.for_ranges(stretches.size(), [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    of_balls.visit(begin, end, [&](int64_t h, int64_t k) {
      stretch[k] = layout.at(h, k - first[h]);
      pieces[k + 1] = divide_up(stretch[k].end - stretch[k].begin, 64);
    });
  });
  const MemberLists of_stretches = runs_of(backend, by_stretch).view();

  const auto tested = backend.template allocate<TestedPiece>(of_stretches.member_count);
  const auto by_piece = filled(backend, tested.size() + 1, int64_t{0});
  TestedPiece* piece = tested.data();
  int64_t* found = by_piece.data();
  const SortedBody* body = sorted.bodies.data();
  const Box box = sorted.box;
  const auto test = [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    of_stretches.visit(begin, end, [&](int64_t k, int64_t p) {
      const Ball ball = balls[stretch[k].ball];
      const int64_t from = stretch[k].begin + 64 * (p - pieces[k]);
      uint64_t inside = 0;
      for (int64_t i = lesser<int64_t>(from + 64, stretch[k].end) - 1; i >= from; --i) {
        double offset[3];
        const double squared = offset_from(ball, body[i].x, box, offset);
        inside = 2 * inside + static_cast<uint64_t>(squared <= ball.radius * ball.radius);
      }
      piece[p] = {inside, from};
      found[p + 1] = count_bits(inside);
    });
  };
  backend.for_ranges(tested.size(), test, 1024);

  const int64_t total = runs_of(backend, by_piece).total;
  const auto members = backend.template allocate<int64_t>(total);
  int64_t* member = members.data();
  backend.for_each(tested.size(), [=] TORCHFOF_HD(int64_t p) {
    int64_t* next = member + found[p];
    for (uint64_t inside = piece[p].inside; inside != 0; inside &= inside - 1) {
      *next++ = piece[p].begin + lowest_bit(inside);
    }
  });
  backend.for_each(count + 1, [=] TORCHFOF_HD(int64_t h) { first[h] = found[pieces[first[h]]]; });
  return {members, {by_ball, total}};
}

}  // namespace torchfof
