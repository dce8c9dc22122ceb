// The baseline of baselines.py in C++: single-linkage clusters, a constant-velocity Kalman filter
// for each track, and nearest neighbours taken greedily. compiled_gnn.py builds and calls it.

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <span>
#include <vector>

namespace {

struct Point {
  double x, y;
  Point operator+(Point o) const { return {x + o.x, y + o.y}; }
  Point operator-(Point o) const { return {x - o.x, y - o.y}; }
  Point operator*(double factor) const { return {x * factor, y * factor}; }
  double dot(Point o) const { return x * o.x + y * o.y; }
};

// A 2 × 2 matrix, by rows.
struct Block {
  Point top, bottom;
  static Block identity(double scale) { return {{scale, 0}, {0, scale}}; }
  static Block outer(Point p) { return {p * p.x, p * p.y}; }
  Block operator+(Block o) const { return {top + o.top, bottom + o.bottom}; }
  Block operator-(Block o) const { return {top - o.top, bottom - o.bottom}; }
  Block operator*(double factor) const { return {top * factor, bottom * factor}; }
  Point operator*(Point p) const { return {top.dot(p), bottom.dot(p)}; }
  Block operator*(Block o) const { return {o.transposed() * top, o.transposed() * bottom}; }
  Block transposed() const { return {{top.x, bottom.x}, {top.y, bottom.y}}; }
  Block inverse() const {
    return Block{{bottom.y, -top.y}, {-bottom.x, top.x}} * (1 / (top.x * bottom.y - top.y * bottom.x));
  }
};

struct Settings {
  double radius, noise, spread, to_start, to_delete;
};

constexpr double kGate = 4 * 4, kSpeedVariance = 3 * 3;

struct Centroid {
  Point mean{};
  Block covariance{};
  int points = 0;
  bool is_used = false;
};

// The state's covariance is kept as its blocks of position, of velocity, and across.
struct Track {
  Point position, velocity;
  Block of_position, across, of_velocity;
  int label, silent_scans = 0;

  void predict(double t, double noise) {
    position = position + velocity * t;
    of_position = of_position + (across + across.transposed()) * t + of_velocity * (t * t) +
                  Block::identity(noise * t * t * t / 3);
    across = across + of_velocity * t + Block::identity(noise * t * t / 2);
    of_velocity = of_velocity + Block::identity(noise * t);
    ++silent_scans;
  }

  double misfit(const Centroid& seen) const {
    Point offset = seen.mean - position;
    return offset.dot((of_position + seen.covariance).inverse() * offset);
  }

  void correct(const Centroid& seen) {
    Block precision = (of_position + seen.covariance).inverse();
    Block pull = of_position * precision, push = across.transposed() * precision;
    Point offset = seen.mean - position;
    position = position + pull * offset;
    velocity = velocity + push * offset;
    of_velocity = of_velocity - push * across;
    across = across - pull * across;
    of_position = of_position - pull * of_position;
    silent_scans = 0;
  }
};

// For each point, one point that stands for all those linked to it.
std::vector<int> link(std::span<const Point> points, double radius) {
  std::vector<int> root(points.size());
  std::iota(root.begin(), root.end(), 0);
  auto find = [&](int i) {
    while (root[i] != i) i = root[i] = root[root[i]];
    return i;
  };
  for (int i = 0; i < std::ssize(points); ++i)
    for (int j = 0; j < i; ++j)
      if (Point gap = points[i] - points[j]; gap.dot(gap) <= radius * radius) root[find(i)] = find(j);
  for (int i = 0; i < std::ssize(points); ++i) root[i] = find(i);
  return root;
}

std::vector<Centroid> centroids(std::span<const Point> points, const Settings& settings) {
  std::vector<int> root = link(points, settings.radius);
  std::vector<Centroid> found(points.size());
  for (int i = 0; i < std::ssize(points); ++i) {  // Welford's recurrence
    Centroid& sum = found[root[i]];
    Point offset = points[i] - sum.mean;
    double weight = 1.0 / ++sum.points;
    sum.mean = sum.mean + offset * weight;
    sum.covariance = sum.covariance + Block::outer(offset) * (1 - weight);
  }
  std::erase_if(found, [](const Centroid& each) { return each.points < 2; });
  for (Centroid& each : found)
    each.covariance = (each.covariance + Block::identity(3 * settings.spread)) *
                      (1.0 / (each.points * (each.points + 2)));
  return found;
}

void associate(std::vector<Track>& tracks, std::vector<Centroid>& seen) {
  struct Match {
    double misfit;
    Track* track;
    Centroid* centroid;
  };
  std::vector<Match> gated;
  for (Track& track : tracks)
    for (Centroid& centroid : seen)
      if (double misfit = track.misfit(centroid); misfit < kGate)
        gated.push_back({misfit, &track, &centroid});
  std::ranges::sort(gated, {}, &Match::misfit);
  for (const Match& match : gated)
    if (match.track->silent_scans > 0 && !match.centroid->is_used) {
      match.track->correct(*match.centroid);
      match.centroid->is_used = true;
    }
}

}  // namespace

// Writes up to `room` rows of scan, label, x and y, and returns how many there are.
extern "C" int64_t track(const Point* points, const int64_t* counts, const double* times,
                         int64_t scans, const Settings* settings, double (*rows)[4], int64_t room) {
  std::vector<Track> tracks;
  int64_t written = 0;
  int last_label = 0;
  for (int64_t scan = 0; scan < scans; points += counts[scan++]) {
    std::vector<Centroid> seen = centroids({points, points + counts[scan]}, *settings);
    for (Track& each : tracks) each.predict(times[scan] - times[scan - 1], settings->noise);
    associate(tracks, seen);
    std::erase_if(tracks, [&](const Track& each) { return each.silent_scans >= settings->to_delete; });
    for (const Centroid& each : seen)
      if (!each.is_used && each.points >= settings->to_start)
        tracks.push_back({each.mean, {}, each.covariance, {}, Block::identity(kSpeedVariance), ++last_label});
    for (const Track& each : tracks)
      if (written++ < room)
        std::ranges::copy(
            std::initializer_list<double>{1.0 * scan, 1.0 * each.label, each.position.x, each.position.y},
            rows[written - 1]);
  }
  return written;
}
