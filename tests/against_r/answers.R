# Simulates the two tables in this folder, and writes R's answers for them and for some of R's own
# data sets. Run it here, with: Rscript answers.R
suppressMessages({library(MASS); library(nlme); library(lme4); library(glmmTMB); library(deSolve)})
set.seed(1)

n <- 60
trials <- data.frame(standing = "simulated", block = rep(1:15, each = 4), group = c("a", "b"))
true_x <- rep(rnorm(15, 6, 1.5), each = 4)
mu <- exp(0.5 + 0.3 * true_x)
loss <- function(t, N, p) list(-p[1] * N / (1 + p[2] * N))
left <- function(N, a, b) ode(N, c(0, 4), loss, c(a, b), rtol = 1e-11, atol = 1e-11)[2, -1]
trials <- within(trials, {
  x <- round(true_x, 3)
  seen <- round(x + rnorm(n, 0, 0.7), 3)
  size <- round(mu * rgamma(n, 20, 20), 3)
  count <- rnbinom(n, mu = mu, size = 5)
  hits <- rbinom(n, 20, plogis(-3 + 0.5 * x))
  of <- 20
  metres <- 1:n
  depth <- round(mvrnorm(1, rep(10, n), exp(-as.matrix(dist(metres)) / 5) + diag(0.3, n)), 3)
  remaining <- round(left(x, 0.5, 0.2) + rnorm(n, 0, 0.1), 3)
})

survey <- expand.grid(row = 1:4, plot = 1:3, site = 1:20, standing = "simulated")
site <- mvrnorm(20, c(0, 0), matrix(c(0.5, 0.3, 0.3, 0.6), 2))[survey$site, ]
is_removal <- survey$row <= 2
survey <- cbind(survey, A = rpois(240, 5 * exp(site[, 1])), B = rpois(240, 2 * exp(site[, 2])),
  patchy = rpois(240, c(0, 3, 9, 9)[survey$site %% 4 + 1]),
  treatment = ifelse(is_removal, "removal", "control"),
  yield = round(exp(ifelse(is_removal, 3 + site[, 1], 2 + site[, 2]) + rnorm(240, 0, 0.3)), 3))
write.csv(trials, "trials.csv", row.names = FALSE, quote = FALSE)
write.csv(survey, "survey.csv", row.names = FALSE, quote = FALSE)

tight <- nls.control(tol = 1e-6, maxiter = 200)
fitted_by <- function(fit, shift = 0) {
  list(estimate = unname(coef(fit)), log_likelihood = as.numeric(logLik(fit)) + shift)
}
variances <- function(fit, names) unname(sapply(VarCorr(fit)$cond[names], c))
answers <- list()

# Fits
treated <- subset(Puromycin, state == "treated")
fit <- nls(rate ~ V * conc / (K + conc), treated, list(V = 200, K = 0.1), tight)
answers$normal <- c(fitted_by(fit), list(std_error = unname(sqrt(diag(vcov(fit)))),
  estimate_interval = unname(suppressMessages(confint(fit)))))
fit <- nls(rate ~ V[state] * conc / (K + conc), Puromycin, list(V = c(200, 160), K = 0.1), tight)
answers$indexed <- fitted_by(fit)
answers$lognormal <- fitted_by(lm(log(size) ~ x, trials), -sum(log(trials$size)))
answers$gamma <- list(estimate = unname(coef(glm(size ~ x, Gamma("log"), trials))))
answers$poisson <- fitted_by(glm(count ~ x, poisson, trials))
answers$negbin <- fitted_by(glm.nb(count ~ x, trials))
answers$binomial <- fitted_by(glm(cbind(hits, of - hits) ~ x, binomial, trials))
answers$integrated <- fitted_by(nls(remaining ~ left(x, a, b), trials, list(a = 0.5, b = 0.2),
  nls.control(tol = 1e-5, nDcentral = TRUE)))

# Errors in a predictor: its best linear prediction in each block, and SIMEX
blocks <- aggregate(size ~ block, trials, mean)
blocks$x <- coef(lmer(seen ~ 1 + (1 | block), trials))$block[, 1]
answers$calibration <- list(estimate = unname(coef(lm(size ~ x, blocks))))
added <- seq(0, 2, 0.5)
slopes <- sapply(added, function(more) rowMeans(replicate(5000,
  lm.fit(cbind(1, trials$seen + rnorm(n, 0, 0.7 * sqrt(more))), trials$size)$coefficients)))
answers$simex <- list(estimate = unname(c(1, -1, 1) %*% coef(lm(t(slopes) ~ added + I(added^2))))[1, ])

# A gamma density behind Poisson counts is a negative binomial
fit <- glm.nb(count ~ 1, trials)
answers$latent <- list(estimate = unname(c(exp(coef(fit)), 1 / fit$theta)),
  log_likelihood = as.numeric(logLik(fit)))

# Components
fit <- lmer(strength ~ 1 + (1 | batch / cask), Pastes[-c(1, 8, 9, 10, 33), ])
answers$reml <- list(variance = as.data.frame(VarCorr(fit))$vcov[c(2, 1, 3)], mean = unname(fixef(fit)))
squares <- anova(lm(strength ~ batch / cask, Pastes))$`Mean Sq`
answers$anova <- list(variance = (squares - c(squares[-1], 0)) / c(6, 2, 1))
for (family in c("poisson", "nbinom2")) {
  fit <- glmmTMB(TICKS ~ 1 + (1 | LOCATION) + (1 | BROOD), grouseticks, family = family)
  answers[[paste("ticks,", family)]] <- list(variance = variances(fit, c("LOCATION", "BROOD")),
    mean = unname(fixef(fit)$cond), log_likelihood = as.numeric(logLik(fit)))
}
fit <- glmmTMB(I(B * yield) ~ 1 + (1 | site), survey, family = tweedie)
answers$tweedie <- list(variance = variances(fit, "site"), mean = unname(fixef(fit)$cond),
  dispersion = sigma(fit), power = unname(family_params(fit)), log_likelihood = as.numeric(logLik(fit)))
long <- with(survey, data.frame(site, species = rep(c("A", "B"), each = 240), count = c(A, B)))
fit <- glmmTMB(count ~ 0 + species + (0 + species | site), long, family = poisson)
answers$joint <- list(covariance = c(VarCorr(fit)$cond$site), mean = unname(fixef(fit)$cond),
  joint_log_likelihood = as.numeric(logLik(fit)))
fit <- gls(depth ~ 1, trials, corExp(c(5, 0.2), ~ metres, nugget = TRUE))
answers$spatial <- list(mean = unname(coef(fit)), variance = fit$sigma^2,
  correlation_range = unname(coef(fit$modelStruct$corStruct, FALSE)[1]))
fit <- lm(log(tapply(survey$A, survey$site, var)) ~ log(tapply(survey$A, survey$site, mean)))
answers$taylor <- list(estimate = unname(c(exp(coef(fit)[1]), coef(fit)[2])))

# The nonparametric mixture, by plain EM on a fine grid, and its transition of N/(1 + 0.2 N)
grid <- seq(0, 12, 0.05)
likelihoods <- outer(tapply(survey$patchy, survey$site, sum), 12 * grid, dpois)
weights <- rep(1 / length(grid), length(grid))
for (step in 1:5000) weights <- weights * colMeans(likelihoods / c(likelihoods %*% weights))
curve <- function(N) N / (1 + 0.2 * N)
answers$mixture <- list(transition = sum(weights * curve(grid)) - curve(sum(weights * grid)))

# A removal experiment: E is log yield without neighbours, and C is what neighbours take from it
fit <- lme(log(yield) ~ 0 + treatment, survey, ~ 0 + treatment | site, weights = varIdent(form = ~ 1 | treatment))
to_EC <- matrix(c(0, -1, 1, 1), 2)
covariance <- to_EC %*% unclass(getVarCov(fit)) %*% t(to_EC)
answers$removal <- list(estimate = c(to_EC %*% fixef(fit), diag(covariance), covariance[1, 2]))

lines <- sapply(answers, jsonlite::toJSON, digits = I(8), auto_unbox = TRUE)
writeLines(c("{", paste0('"', names(answers), '": ', lines, collapse = ",\n"), "}"), "answers.json")
