// Entry k of `Prolongation.weights`, for W sources. Midpoints store none.
template <int W> DEVICE double source_weight(In<double> weights, Index k) { return W == 2 ? 0.5 : weights[k]; }
