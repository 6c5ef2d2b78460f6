// Dörfler marking by radix selection. See marking.py.

#include "backend/teams.cuh"

constexpr int BINS = 256, FIRST_SHIFT = 56;

// Sum by next digit those squares of one span whose higher digits equal `cut`. Each part of the span
// has its own bins, and adds its squares in the order of their cells.
template <int SPAN>
DEVICE void fill_histogram(Team team, Index size, int shift, In<double> squares, In<Index> bits, Index cut,
                           double* histogram) {
  constexpr int GROUP = ALONE ? 64 : 16, PARTS = ALONE ? 1 : 16;  // in later passes most groups have no such square
  SHARED bool has_any[SPAN / GROUP];
  SHARED double bins[PARTS][BINS + 1];
  const Index first = team.item * SPAN;
  const int count = size - first < SPAN ? size - first : SPAN, groups = (count + GROUP - 1) / GROUP;
  const auto digit = [=, lowest = cut * BINS](int i) {  // below BINS only if the higher ones match
    return (static_cast<unsigned long long>(bits[first + i]) >> shift) - lowest;
  };
  const auto end_of = [=](int group) { return (group + 1) * GROUP < count ? (group + 1) * GROUP : count; };
  team.each(PARTS, BINS, [&](int part, int b) { bins[part][b] = 0; });
  team.each(groups, [&](int group) {
    Index matches = 0;
    for (int i = group * GROUP; i < end_of(group); ++i) matches += digit(i) / BINS == 0;
    has_any[group] = matches;
  });
  team.sync();
  team.each(PARTS, [&](int part) {
    for (int group = part; group < groups; group += PARTS)
      for (int i = group * GROUP; has_any[group] && i < end_of(group); ++i)
        if (digit(i) < BINS) bins[part][digit(i)] += squares[first + i];
  });
  team.sync();
  team.each(BINS, [&](int b) {
    for (int part = 1; part < PARTS; ++part) bins[0][b] += bins[part][b];
    histogram[b] = bins[0][b];
  });
}

// A span is not read again if the last pass found nothing in the cut's bin.
template <int SPAN>
KERNEL span_histograms(Team team, Index size, int shift, In<double> squares, In<Index> bits,
                       In<Index> cut, Out<double> histograms) {
  double* histogram = histograms + team.item * BINS;
  const bool is_empty = shift < FIRST_SHIFT && histogram[*cut % BINS] == 0;
  team.sync();
  fill_histogram<SPAN>(team, is_empty ? team.item * SPAN : size, shift, squares, bits, *cut, histogram);
}

// The sum of each MERGED histograms in a row.
template <int MERGED>
KERNEL merge_histograms(Team team, Index spans, In<double> histograms, Out<double> sums) {
  SHARED double totals[BINS];
  team.each(BINS, [&](int b) { totals[b] = 0; });
  for (Index span = team.item * MERGED; span < (team.item + 1) * MERGED && span < spans; ++span)
    team.each(BINS, [&](int b) { totals[b] += histograms[span * BINS + b]; });
  team.each(BINS, [&](int b) { sums[team.item * BINS + b] = totals[b]; });
}

// Take whole bins from the top while they fall short, and append the next one's digit to `cut`.
DEVICE void take_bins(double share, const double* totals, Index& cut, double& need) {
  int lowest = 0, b = BINS - 1;
  double left = need;
  for (int k = BINS - 1; k >= 0; --k) {
    left += share * totals[k];
    if (totals[k] > 0) lowest = k;
  }
  for (; b > lowest && (totals[b] < left || totals[b] == 0); --b) left -= totals[b];
  cut = cut * BINS + b, need = left;
}

KERNEL choose_digit(Team team, double share, In<double> histogram, Out<Index> cut, Out<double> need) {
  SHARED double totals[BINS];
  team.each(BINS, [&](int b) { totals[b] = histogram[b]; });
  team.sync();
  if (team.rank() == 0) take_bins(share, totals, *cut, *need);
}

// All passes for a single span.
template <int SPAN>
KERNEL cut_span(Team team, Index size, int last_shift, double share, In<double> squares, In<Index> bits,
                Out<Index> cut, Out<double> need, Out<double> histogram) {
  SHARED double totals[BINS];
  NO_UNROLL for (int shift = FIRST_SHIFT; shift >= last_shift; shift -= 8) {
    fill_histogram<SPAN>(team, size, shift, squares, bits, *cut, totals);
    team.sync();
    if (team.rank() == 0) take_bins(shift == FIRST_SHIFT ? share : 0, totals, *cut, *need);
    team.sync();
  }
  team.each(BINS, [&](int b) { histogram[b] = totals[b]; });
}

// What is still needed from the cells in the cut's bin when each span begins.
KERNEL deal_ties(Index only, Index spans, In<double> histograms, In<Index> cut, In<double> need,
                 Out<double> quotas) {
  double left = *need;
  for (Index span = 0; span < spans; ++span) {
    quotas[span] = left;
    left -= histograms[span * BINS + *cut % BINS];
  }
}

template <int SPAN>
KERNEL mark_spans(Team team, Index size, int shift, In<double> squares, In<Index> bits,
                  In<Index> cut, In<double> histograms, In<double> quotas, Out<bool> marked) {
  SHARED bool is_tied[SPAN];
  const Index first = team.item * SPAN, least = *cut;
  const int count = size - first < SPAN ? size - first : SPAN;
  team.each(count, [&](int i) {
    marked[first + i] = bits[first + i] >> shift > least;
    is_tied[i] = bits[first + i] >> shift == least;
  });
  team.sync();
  double left = histograms[team.item * BINS + least % BINS] > 0 ? quotas[team.item] : 0;
  for (int i = 0; i < count && left > 0 && team.rank() == 0; ++i)
    if (is_tied[i]) marked[first + i] = true, left -= squares[first + i];
}
