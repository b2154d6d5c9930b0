// The spatial length-structured model as a TMB template, for 2 cm classes. ../spatial.py makes its input.
#include <TMB.hpp>

template<class Type> Type gamma_nll(Type obs, Type shape, Type scale) {
  return lgamma(shape) + shape * log(scale) - (shape - 1) * log(obs) + obs / scale;
}

template<class Type> Type composition_nll(vector<Type> count, vector<Type> pred) {
  Type n = count.sum(), total = pred.sum(), nll = 0, capped = std::min(asDouble(n), 500.0);
  for (int c = 0; c < pred.size(); c++) {
    Type f = pred(c) / total, v = (f * (1 - f) + 0.1 / pred.size()) / capped, r = f - count(c) / n;
    Type kernel = exp(-0.5 * r * r / v) + 1e-6;
    nll += 0.5 * log(2 * M_PI * v / (kernel * kernel));  // one logarithm for each cell, as in admbpy
  }
  return nll;
}

template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(low); DATA_VECTOR(wt); DATA_VECTOR(mat); DATA_IMATRIX(rec); DATA_IMATRIX(iR); DATA_IVECTOR(iq);
  DATA_IVECTOR(isq); DATA_IMATRIX(sel); DATA_IMATRIX(moves); DATA_IVECTOR(unit); DATA_MATRIX(share);
  DATA_MATRIX(keep); DATA_MATRIX(effort); DATA_MATRIX(Y); DATA_IMATRIX(lkey); DATA_MATRIX(lcount);
  DATA_IMATRIX(skey); DATA_VECTOR(sfac); DATA_VECTOR(I); DATA_MATRIX(scount); DATA_MATRIX(tags);
  DATA_VECTOR(gx); DATA_VECTOR(gw);
  PARAMETER_VECTOR(x);
  const int L = low.size(), Z = share.cols(), U = share.rows(), T = effort.rows(), S = effort.cols();
  vector<Type> p = exp(x), mid = low + Type(1);
  Type K = p(0), C = p(1), quarter = 1 - exp(-K / 4), nll = 0;

  matrix<Type> G(L, L); G.setZero(); G(L - 1, L - 1) = 1;
  for (int i = 0; i < L - 1; i++) {
    Type a = (110 - mid(i)) * quarter / C, norm = a * log(C) + lgamma(a), term = 1 / a, series = term;
    for (int n = 1; n < 40; n++) { term *= 1 / C / (a + n); series += term; }
    Type used = G(i, i) = series * exp(-1 / C - norm);
    for (int j = i + 1; j < L - 1; j++) {
      for (int k = 0; k < gx.size(); k++) {
        Type step = mid(j) - mid(i) + gx(k);
        G(i, j) += gw(k) * exp((a - 1) * log(step) - step / C - norm);
      }
      used += G(i, j);
    }
    G(i, L - 1) = 1 - used;
  }
  vector<Type> recruit(L);
  for (int c = 0; c < L; c++) recruit(c) = pnorm(low(c) + 2, p(2), p(3)) - pnorm(low(c), p(2), p(3));
  matrix<Type> s(sel.rows(), L);
  for (int u = 0; u < sel.rows(); u++) for (int c = 0; c < L; c++) {
    if (sel(u, 0) == 0) { s(u, c) = 1; continue; }
    Type a = p(sel(u, 1)), b = p(sel(u, 2));
    s(u, c) = sel(u, 0) == 1 ? 1 / (1 + exp(-2 * log(3.0) * (mid(c) - a) / b)) : exp(b * (log(mid(c) / a) + 1 - mid(c) / a));
  }
  matrix<Type> move(8 * Z, Z); move.setZero();
  std::vector<bool> listed(8 * Z, false);
  for (int k = 0; k < moves.rows(); k++) {
    move(moves(k, 0), moves(k, 1)) = moves(k, 2) < 0 ? Type(1) : p(moves(k, 2)); listed[moves(k, 0)] = true;
  }
  for (int r = 0; r < 8 * Z; r++) if (listed[r]) move.row(r) /= move.row(r).sum(); else move(r, r % Z) = 1;

  array<Type> survive(L, Z, T), dying(L, Z, T), numbers(L, Z, T), landed(L, U, T);
  for (int t = 0; t < T; t++) {
    vector<Type> f(U); f.setZero();
    for (int k = 0; k < S; k++) f(unit(k)) += p(iq(k)) * effort(t, k);
    for (int z = 0; z < Z; z++) for (int c = 0; c < L; c++) {
      Type total = 0.2;
      for (int u = 0; u < U; u++) if (share(u, z) > 0) total += f(u) * share(u, z) * s(u, c);
      survive(c, z, t) = exp(-total / 4); dying(c, z, t) = (1 - survive(c, z, t)) / total;
    }
  }
  matrix<Type> N(Z, L), grown(Z, L); N.setZero();
  for (int step = -40; step < T; step++) {
    int t = step < 0 ? (step + 40) % 4 : step, q = t % 4;
    grown.setZero();
    for (int z = 0; z < Z; z++) for (int i = 0; i < L; i++) for (int j = i; j < L; j++) grown(z, j) += N(z, i) * G(i, j);
    for (int r = 0; r < rec.rows(); r++) if (rec(r, 1) == q) for (int c = 0; c < L; c++) grown(rec(r, 0), c) += recruit(c) * p(iR(r, t / 4));
    for (int z = 0; z < Z; z++) for (int c = 0; c < L; c++) {
      Type young = 0, old = 0;
      for (int i = 0; i < Z; i++) { young += move(2 * q * Z + i, z) * grown(i, c); old += move((2 * q + 1) * Z + i, z) * grown(i, c); }
      numbers(c, z, t) = (1 - mat(c)) * young + mat(c) * old;
      N(z, c) = numbers(c, z, t) * survive(c, z, t);
    }
  }
  for (int t = 0; t < T; t++) {
    vector<Type> weight(U); weight.setZero();
    for (int u = 0; u < U; u++) for (int c = 0; c < L; c++) {
      Type exposed = 0;
      for (int z = 0; z < Z; z++) if (share(u, z) > 0) exposed += share(u, z) * dying(c, z, t) * numbers(c, z, t);
      landed(c, u, t) = exposed * s(u, c) * keep(u, c); weight(u) += landed(c, u, t) * wt(c);
    }
    for (int k = 0; k < S; k++) nll += gamma_nll(Y(t, k), Type(100), p(iq(k)) * effort(t, k) * weight(unit(k)) / 100);
  }
  vector<Type> pred(L);
  for (int k = 0; k < lkey.rows(); k++) {
    pred.setZero();
    for (int t = lkey(k, 0); t < lkey(k, 0) + lkey(k, 1); t++) for (int c = 0; c < L; c++) pred(c) += effort(t, lkey(k, 2)) * landed(c, unit(lkey(k, 2)), t);
    nll += composition_nll(vector<Type>(lcount.row(k)), pred);
  }
  for (int k = 0; k < skey.rows(); k++) {
    for (int c = 0; c < L; c++) pred(c) = s(U + skey(k, 2), c) * numbers(c, skey(k, 1), skey(k, 0));
    nll += gamma_nll(I(k), Type(100), p(isq(skey(k, 2))) * sfac(k) * pred.sum() / 100) + composition_nll(vector<Type>(scount.row(k)), pred);
  }
  for (int k = 0; k < tags.rows(); k++)
    nll += gamma_nll(tags(k, 2), (110 - tags(k, 0)) * quarter / C, C * (1 - exp(-K * tags(k, 1) / 365.25)) / quarter);

  vector<Type> migration(moves.rows()), ssb(T / 4); ssb.setZero();
  for (int k = 0; k < moves.rows(); k++) migration(k) = move(moves(k, 0), moves(k, 1));
  for (int y = 0; y < T / 4; y++) for (int z = 0; z < Z; z++) for (int c = 0; c < L; c++) ssb(y) += numbers(c, z, 4 * y) * mat(c) * wt(c);
  ADREPORT(p); ADREPORT(migration); ADREPORT(ssb);
  return nll;
}
