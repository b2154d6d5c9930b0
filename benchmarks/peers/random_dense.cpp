// Counts at sites whose correlation falls exponentially with distance.
#include <TMB.hpp>

template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y); DATA_VECTOR(x); DATA_MATRIX(distance);
  PARAMETER_VECTOR(p); PARAMETER_VECTOR(u);
  int n = y.size();
  Type decay = exp(p(2));
  matrix<Type> correlation(n, n);
  for (int i = 0; i < n; i++)
    for (int j = 0; j <= i; j++) correlation(i, j) = correlation(j, i) = exp(-decay * distance(i, j));
  vector<Type> mean = exp(p(0) + p(1) * x + exp(p(3)) * u);
  return density::MVNORM(correlation)(u) - dpois(y, mean, true).sum();
}
