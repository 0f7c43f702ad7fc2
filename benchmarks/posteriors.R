# The JAGS side of posteriors.py. Usage: Rscript posteriors.R CASE TABLE.csv
# It writes its draws over the table.
suppressMessages({ library(rjags); load.module("glm", quiet = TRUE) })
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2], check.names = FALSE)
code <- function(column) as.integer(factor(table[[column]]))

if (arguments[1] == "Penicillin") {
  y <- table$diameter
  data <- list(y = y, plate = code("plate"), sample = code("sample"), scale = 2.5 * sqrt(mean((y - mean(y))^2)))
  wanted <- c(mean = "mu", "plate s.d." = "s[1]", "sample s.d." = "s[2]", "residual s.d." = "s[3]")
  model <- "
    mu ~ dnorm(0, 1e-8)
    for (k in 1:3) { s[k] ~ dt(0, 1 / scale^2, 3) T(0, ) }
    for (j in 1:max(plate)) { a[j] ~ dnorm(0, 1 / s[1]^2) }
    for (j in 1:max(sample)) { b[j] ~ dnorm(mu, 1 / s[2]^2) }
    for (i in 1:length(y)) { y[i] ~ dnorm(a[plate[i]] + b[sample[i]], 1 / s[3]^2) }"
} else if (arguments[1] == "cbpp") {
  data <- list(y = table$incidence, n = table$size, herd = code("herd"), period = code("period"))
  wanted <- c(mean = "mu", "herd s.d." = "s")
  model <- "
    mu ~ dnorm(0, 0.01)
    s ~ dt(0, 1, 3) T(0, )
    b[1] <- 0
    for (k in 2:4) { b[k] ~ dnorm(0, 0.01) }
    for (j in 1:max(herd)) { a[j] ~ dnorm(mu, 1 / s^2) }
    for (i in 1:length(y)) { y[i] ~ dbin(ilogit(a[herd[i]] + b[period[i]]), n[i]) }"
} else {
  data <- list(y = rowsum(cbind(table$DF, table[["EC-L"]]), code("site")), rows = tabulate(code("site")))
  wanted <- c("DF mean" = "mu[1]", "EC-L mean" = "mu[2]", "DF s.d." = "s[1]", "EC-L s.d." = "s[2]", correlation = "r")
  model <- "
    for (k in 1:2) { mu[k] ~ dnorm(0, 0.01); s[k] ~ dt(0, 1, 3) T(0, ) }
    angle ~ dunif(0, 3.14159265)
    r <- cos(angle)
    for (j in 1:length(rows)) {
      a[j, 1] ~ dnorm(mu[1], 1 / s[1]^2)
      a[j, 2] ~ dnorm(mu[2] + r * s[2] / s[1] * (a[j, 1] - mu[1]), 1 / (s[2]^2 * (1 - r^2)))
      for (k in 1:2) { y[j, k] ~ dpois(rows[j] * exp(a[j, k])) }
    }"
}
start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
chain <- jags.model(textConnection(paste("model {", model, "}")), data, start, quiet = TRUE)
update(chain, 2000, progress.bar = "none")
draws <- coda.samples(chain, unique(sub("\\[.*", "", wanted)), 40000, progress.bar = "none")
write.csv(setNames(as.data.frame(as.matrix(draws)[, wanted]), names(wanted)), arguments[2], row.names = FALSE)
