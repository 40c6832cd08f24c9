"""PIRLS, the criteria for the smoothing parameters, and their optimiser.

A fit is two nested minimisations. The inner one (`pirls`) finds the coefficients for given
penalties, from sums over the rows (`passes`, `likelihood`). The outer one (`search`, `newton`)
moves the log smoothing parameters to minimise a score (`criteria`, `laplace`, `gcv`).

The docstrings share this notation.

n, p, m   the numbers of rows, coefficients and penalty parameters
b         the coefficients, (p,)
X, W      the model matrix, (n, p), and the working weights; X′WX is called `gram`
loss      half the deviance, D/2
ρ         the penalties' parameters, (m,); most are log smoothing parameters
S         the total penalty, (p, p); S_j is ∂S/∂ρ_j, and S_jk is ∂²S/∂ρ_j∂ρ_k
H, V      X′WX + S, and its inverse
φ, γ      the scale, and the user's `gamma`
θ         the family's estimated shape parameters, called `shapes`
"""
