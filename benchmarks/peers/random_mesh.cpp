// Weibull survival with a Matern field on a triangular mesh. With flag 0 it is the field alone, for normalize().
#include <TMB.hpp>

template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(time); DATA_VECTOR(died); DATA_IVECTOR(node); DATA_MATRIX(x); DATA_INTEGER(flag);
  DATA_SPARSE_MATRIX(M0); DATA_SPARSE_MATRIX(M1); DATA_SPARSE_MATRIX(M2);
  PARAMETER_VECTOR(p); PARAMETER_VECTOR(u);
  Type kappa2 = exp(2 * p(6)), omega = exp(p(7)), scale = exp(-p(5));
  Eigen::SparseMatrix<Type> Q = kappa2 * kappa2 * M0 + Type(2) * kappa2 * M1 + M2;
  Type nll = density::GMRF(Q, false)(u);
  if (flag == 0) return nll;
  vector<Type> beta = p.head(5);
  vector<Type> linear = x * beta;
  for (int i = 0; i < time.size(); i++) {
    Type eta = linear(i) + scale * u(node(i));
    nll += exp(eta + omega * log(time(i))) - died(i) * (eta + p(7) + (omega - 1) * log(time(i)));
  }
  return nll;
}
