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
uncertainty_of <- function(fit, shift = 0) {
  list(std_error = unname(sqrt(diag(vcov(fit)))),
    estimate_interval = unname(suppressMessages(confint(fit))), aic = AIC(fit) - 2 * shift)
}
# For gamma and negative binomial errors, glm holds the dispersion fixed and uses the expected
# information. glmmTMB uses the observed information of all the parameters, and profiles them all.
# The last of them is the log of the dispersion.
observed_information_of <- function(fit, rise = qchisq(0.95, 1) / 2) {
  errors <- unname(sqrt(diag(vcov(fit, full = TRUE))))
  ends <- t(sapply(seq_along(errors), function(k) TMB::tmbroot(fit$obj, k, target = rise)))
  list(std_error = errors, estimate_interval = unname(ends), aic = AIC(fit))
}
# glmmTMB's theta starts with the log standard deviations, so the delta method gives these errors.
component_errors <- function(fit, names) {
  parameters <- fit$sdr$par.fixed
  log_sd_errors <- sqrt(diag(fit$sdr$cov.fixed))[names(parameters) == "theta"]
  in_order <- unlist(lapply(VarCorr(fit)$cond, diag))
  errors <- 2 * in_order * log_sd_errors[seq_along(in_order)]
  level <- rep(names(VarCorr(fit)$cond), sapply(VarCorr(fit)$cond, nrow))
  list(std_error = unname(errors[order(match(level, names))]),
    mean_std_error = unname(sqrt(diag(vcov(fit)$cond))))
}
# lme4 gives no errors for variances. These are from the Hessian of its restricted deviance.
reml_errors <- function(table) {
  fit <- lmer(strength ~ 1 + (1 | batch / cask), table)
  profiled <- update(fit, devFunOnly = TRUE)
  df <- nrow(table) - 1
  deviance <- function(variances) {
    value <- profiled(sqrt(variances[2:1] / variances[3]))
    best_residual <- (environment(profiled)$resp$wrss() + environment(profiled)$pp$sqrL(1)) / df
    ratio <- best_residual / variances[3]
    value + df * (ratio - 1 - log(ratio))
  }
  hessian <- numDeriv::hessian(deviance, as.data.frame(VarCorr(fit))$vcov[c(2, 1, 3)])
  list(std_error = sqrt(diag(solve(hessian / 2))), mean_std_error = sqrt(vcov(fit)[1, 1]))
}
variances <- function(fit, names) unname(sapply(VarCorr(fit)$cond[names], c))
answers <- list()

# Fits
treated <- subset(Puromycin, state == "treated")
fit <- nls(rate ~ V * conc / (K + conc), treated, list(V = 200, K = 0.1), tight)
answers$normal <- c(fitted_by(fit), uncertainty_of(fit))
fit <- nls(rate ~ V[state] * conc / (K + conc), Puromycin, list(V = c(200, 160), K = 0.1), tight)
answers$indexed <- c(fitted_by(fit), uncertainty_of(fit))
fit <- lm(log(size) ~ x, trials)
jacobian <- -sum(log(trials$size))
answers$lognormal <- c(fitted_by(fit, jacobian), uncertainty_of(fit, jacobian))
# Gamma errors follow the conventions of nls: the expected information, n - 2 degrees of freedom,
# and the F cut-off.
fit <- glmmTMB(size ~ x, trials, family = Gamma("log"))
by_glm <- glm(size ~ x, Gamma("log"), trials)
by_f <- observed_information_of(fit, n / 2 * log1p(qf(0.95, 1, n - 2) / (n - 2)))
answers$gamma <- list(estimate = unname(coef(by_glm)), log_likelihood = as.numeric(logLik(fit)),
  std_error = unname(sqrt(diag(vcov(by_glm, dispersion = gamma.dispersion(by_glm) * n / (n - 2))))),
  estimate_interval = by_f$estimate_interval[1:2, ], aic = AIC(fit))
fit <- glm(count ~ x, poisson, trials)
answers$poisson <- c(fitted_by(fit), uncertainty_of(fit))
fit <- glm.nb(count ~ x, trials)
observed <- observed_information_of(glmmTMB(count ~ x, trials, family = nbinom2))
observed$std_error[3] <- fit$theta * observed$std_error[3]
observed$estimate_interval[3, ] <- exp(observed$estimate_interval[3, ])
answers$negbin <- c(fitted_by(fit), observed)
fit <- glm(cbind(hits, of - hits) ~ x, binomial, trials)
answers$binomial <- c(fitted_by(fit), uncertainty_of(fit))
fit <- nls(remaining ~ left(x, a, b), trials, list(a = 0.5, b = 0.2),
  nls.control(tol = 1e-5, nDcentral = TRUE))
answers$integrated <- c(fitted_by(fit), uncertainty_of(fit))

# Errors in a predictor: its best linear prediction in each block, and SIMEX
blocks <- aggregate(size ~ block, trials, mean)
blocks$x <- coef(lmer(seen ~ 1 + (1 | block), trials))$block[, 1]
fit <- lm(size ~ x, blocks)
answers$calibration <- c(fitted_by(fit), uncertainty_of(fit))
added <- seq(0, 2, 0.5)
slopes <- sapply(added, function(more) rowMeans(replicate(5000,
  lm.fit(cbind(1, trials$seen + rnorm(n, 0, 0.7 * sqrt(more))), trials$size)$coefficients)))
answers$simex <- list(estimate = unname(c(1, -1, 1) %*% coef(lm(t(slopes) ~ added + I(added^2))))[1, ])
# Its variance is the refits' own less that among them, extrapolated (Stefanski & Cook 1995).
excess <- sapply(added, function(more) {
  refits <- replicate(5000, {
    design <- cbind(1, trials$seen + rnorm(n, 0, 0.7 * sqrt(more)))
    refit <- lm.fit(design, trials$size)
    c(refit$coefficients, diag(solve(crossprod(design))) * sum(refit$residuals^2) / (n - 2))
  })
  rowMeans(refits[3:4, ]) - apply(refits[1:2, ], 1, var)
})
answers$simex$std_error <- unname(sqrt(c(1, -1, 1) %*% coef(lm(t(excess) ~ added + I(added^2)))))[1, ]
answers$simex$naive_estimate <- unname(coef(lm(size ~ seen, trials)))

# A gamma density behind Poisson counts is a negative binomial
fit <- glm.nb(count ~ 1, trials)
answers$latent <- list(estimate = unname(c(exp(coef(fit)), 1 / fit$theta)),
  log_likelihood = as.numeric(logLik(fit)))
observed <- observed_information_of(glmmTMB(count ~ 1, trials, family = nbinom2))
observed$std_error <- answers$latent$estimate * observed$std_error
observed$estimate_interval <- exp(rbind(observed$estimate_interval[1, ], -observed$estimate_interval[2, 2:1]))
answers$latent <- c(answers$latent, observed)

# Components
unbalanced <- Pastes[-c(1, 8, 9, 10, 33), ]
fit <- lmer(strength ~ 1 + (1 | batch / cask), unbalanced)
answers$reml <- list(variance = as.data.frame(VarCorr(fit))$vcov[c(2, 1, 3)], mean = unname(fixef(fit)))
answers$reml <- c(answers$reml, log_likelihood = as.numeric(logLik(fit)), reml_errors(unbalanced))
squares <- anova(lm(strength ~ batch / cask, Pastes))$`Mean Sq`
answers$anova <- list(variance = (squares - c(squares[-1], 0)) / c(6, 2, 1))
answers$anova <- c(answers$anova, reml_errors(Pastes))  # The design is balanced, so the two agree.
for (family in c("poisson", "nbinom2")) {
  fit <- glmmTMB(TICKS ~ 1 + (1 | LOCATION) + (1 | BROOD), grouseticks, family = family)
  answers[[paste("ticks,", family)]] <- c(list(variance = variances(fit, c("LOCATION", "BROOD")),
    mean = unname(fixef(fit)$cond), log_likelihood = as.numeric(logLik(fit))),
    component_errors(fit, c("LOCATION", "BROOD")))
}
answers$`ticks, nbinom2`$size <- sigma(fit)
fit <- glmmTMB(I(B * yield) ~ 1 + (1 | site), survey, family = tweedie)
answers$tweedie <- list(variance = variances(fit, "site"), mean = unname(fixef(fit)$cond),
  dispersion = sigma(fit), power = unname(family_params(fit)), log_likelihood = as.numeric(logLik(fit)))
answers$tweedie <- c(answers$tweedie, component_errors(fit, "site"))
long <- with(survey, data.frame(site, species = rep(c("A", "B"), each = 240), count = c(A, B)))
fit <- glmmTMB(count ~ 0 + species + (0 + species | site), long, family = poisson)
answers$joint <- list(covariance = c(VarCorr(fit)$cond$site), mean = unname(fixef(fit)$cond),
  joint_log_likelihood = as.numeric(logLik(fit)))
answers$joint <- c(answers$joint, component_errors(fit, "site"))
fit <- gls(depth ~ 1, trials, corExp(c(5, 0.2), ~ metres, nugget = TRUE))
answers$spatial <- list(mean = unname(coef(fit)), variance = fit$sigma^2,
  correlation_range = unname(coef(fit$modelStruct$corStruct, FALSE)[1]),
  nugget = unname(coef(fit$modelStruct$corStruct, FALSE)[2]), mean_std_error = sqrt(vcov(fit)[1, 1]))
fit <- lm(log(tapply(survey$A, survey$site, var)) ~ log(tapply(survey$A, survey$site, mean)))
answers$taylor <- list(estimate = unname(c(exp(coef(fit)[1]), coef(fit)[2])))
on_logs <- uncertainty_of(fit)
on_logs$std_error[1] <- answers$taylor$estimate[1] * on_logs$std_error[1]
on_logs$estimate_interval[1, ] <- exp(on_logs$estimate_interval[1, ])
answers$taylor <- c(answers$taylor, log_likelihood = as.numeric(logLik(fit)), on_logs)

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
