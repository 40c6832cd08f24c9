// Poisson counts with a Matern field for each year, on linear elements, and an autoregression
// between the years: the spatio-temporal model of sdmTMB (Lindgren, Rue & Lindstrom 2011).
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_MATRIX(X);
  DATA_SPARSE_MATRIX(basis);  // a column for each vertex in each year
  DATA_SPARSE_MATRIX(mass);
  DATA_SPARSE_MATRIX(slope);
  DATA_SPARSE_MATRIX(bending);
  PARAMETER_VECTOR(beta);
  PARAMETER(log_sd);
  PARAMETER(log_kappa);
  PARAMETER(atanh_rho);
  PARAMETER_ARRAY(field);  // vertices by years

  using namespace density;
  Type kappa2 = exp(2 * log_kappa);
  Eigen::SparseMatrix<Type> precision = kappa2 * kappa2 * mass + Type(2) * kappa2 * slope + bending;
  Type scale = exp(log_sd + log_kappa) * sqrt(Type(4 * M_PI));
  Type loss = SCALE(SEPARABLE(AR1(tanh(atanh_rho)), GMRF(precision)), scale)(field);
  vector<Type> values = field.vec();
  vector<Type> eta = X * beta + basis * values;
  vector<Type> mean = exp(eta);
  return loss - dpois(y, mean, true).sum();
}
