// An age-structured state-space assessment. Each column of u is a year: 7 log numbers, then 6 log fishing mortalities.
#include <TMB.hpp>

template<class Type> Type objective_function<Type>::operator()() {
  DATA_MATRIX(log_catch); DATA_MATRIX(log_index); DATA_VECTOR(M); DATA_VECTOR(fecundity);
  PARAMETER_VECTOR(p); PARAMETER_ARRAY(u);
  Type rho = p(15), nll = 0;
  vector<Type> sd = exp(vector<Type>(p.segment(5, 8)));
  matrix<Type> covariance(6, 6);
  for (int i = 0; i < 6; i++)
    for (int j = 0; j < 6; j++) covariance(i, j) = sd(0) * sd(0) * (i == j ? Type(1) : rho);
  density::MVNORM_t<Type> steps(covariance);
  for (int t = 0; t < log_catch.rows(); t++) {
    vector<Type> left(7);
    Type spawners = 0;
    for (int a = 0; a < 7; a++) {
      Type f = u(7 + std::min(a, 5), t), Z = exp(f) + M(a), n = u(a, t);
      nll -= dnorm(log_catch(t, a), n + f + log((1 - exp(-Z)) / Z), sd(3 + std::min(a, 2)), true);
      if (a < 5) nll -= dnorm(log_index(t, a), n - 0.125 * Z + p(a), sd(6 + std::min(a, 1)), true);
      left(a) = n - Z;
      spawners += exp(n) * fecundity(a);
    }
    if (t + 1 == log_catch.rows()) break;
    vector<Type> change(6);
    for (int k = 0; k < 6; k++) change(k) = u(7 + k, t + 1) - u(7 + k, t);
    nll += steps(change);
    nll -= dnorm(u(0, t + 1), p(13) + log(spawners) - log(1 + exp(p(14)) * spawners), sd(1), true);
    for (int a = 1; a < 6; a++) nll -= dnorm(u(a, t + 1), left(a - 1), sd(2), true);
    nll -= dnorm(u(6, t + 1), log(exp(left(5)) + exp(left(6))), sd(2), true);
  }
  return nll;
}
