"""The sources of these methods."""

from stt_core.toolkit.formatting import bibliography

REFERENCES = bibliography(
    """\
Box & Cox 1964: Box, G. E. P. & Cox, D. R. (1964). An analysis of transformations. Journal of the
    Royal Statistical Society B 26: 211-252.
Cario & Nelson 1997: Cario, M. C. & Nelson, B. L. (1997). Modeling and generating random vectors
    with arbitrary marginal distributions and correlation matrix. Technical report, Northwestern
    University.
Clayton & Kaldor 1987: Clayton, D. & Kaldor, J. (1987). Empirical Bayes estimates of
    age-standardized relative risks for use in disease mapping. Biometrics 43: 671-681.
Conover & Iman 1981: Conover, W. J. & Iman, R. L. (1981). Rank transformations as a bridge between
    parametric and nonparametric statistics. The American Statistician 35: 124-129.
Cornuet et al. 2012: Cornuet, J.-M., Marin, J.-M., Mira, A. & Robert, C. P. (2012). Adaptive
    multiple importance sampling. Scandinavian Journal of Statistics 39: 798-812.
Cox & Reid 1987: Cox, D. R. & Reid, N. (1987). Parameter orthogonality and approximate conditional
    inference. Journal of the Royal Statistical Society B 49: 1-39.
Dunn & Smyth 2005: Dunn, P. K. & Smyth, G. K. (2005). Series evaluation of Tweedie exponential
    dispersion model densities. Statistics and Computing 15: 267-280.
Gelman 2006: Gelman, A. (2006). Prior distributions for variance parameters in hierarchical models.
    Bayesian Analysis 1: 515-534.
Gilks & Berzuini 2001: Gilks, W. R. & Berzuini, C. (2001). Following a moving target: Monte Carlo
    inference for dynamic Bayesian models. Journal of the Royal Statistical Society B 63: 127-146.
Henderson 1953: Henderson, C. R. (1953). Estimation of variance and covariance components.
    Biometrics 9: 226-252.
Kiefer & Wolfowitz 1956: Kiefer, J. & Wolfowitz, J. (1956). Consistency of the maximum likelihood
    estimator in the presence of infinitely many incidental parameters. Annals of Mathematical
    Statistics 27: 887-906.
Kish 1965: Kish, L. (1965). Survey Sampling. Wiley.
Laird 1978: Laird, N. (1978). Nonparametric maximum likelihood estimation of a mixing distribution.
    Journal of the American Statistical Association 73: 805-811.
Lewandowski et al. 2009: Lewandowski, D., Kurowicka, D. & Joe, H. (2009). Generating random
    correlation matrices based on vines and extended onion method. Journal of Multivariate Analysis
    100: 1989-2001.
Liu & Pierce 1994: Liu, Q. & Pierce, D. A. (1994). A note on Gauss-Hermite quadrature. Biometrika
    81: 624-629.
Patterson & Thompson 1971: Patterson, H. D. & Thompson, R. (1971). Recovery of inter-block
    information when block sizes are unequal. Biometrika 58: 545-554.
Rubin 1981: Rubin, D. B. (1981). The Bayesian bootstrap. Annals of Statistics 9: 130-134.
Skaug & Fournier 2006: Skaug, H. J. & Fournier, D. A. (2006). Automatic approximation of the
    marginal likelihood in non-Gaussian hierarchical models. Computational Statistics & Data
    Analysis 51: 699-709.
Vecchia 1988: Vecchia, A. V. (1988). Estimation and model identification for continuous spatial
    processes. Journal of the Royal Statistical Society B 50: 297-312.
Viechtbauer 2005: Viechtbauer, W. (2005). Bias and efficiency of meta-analytic variance estimators
    in the random-effects model. Journal of Educational and Behavioral Statistics 30: 261-293.
Weerahandi 1993: Weerahandi, S. (1993). Generalized confidence intervals. Journal of the American
    Statistical Association 88: 899-905."""
)
