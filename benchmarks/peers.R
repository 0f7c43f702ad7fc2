# The R side of speed.py. Usage: Rscript peers.R JOB TABLE.csv [COUNTS.csv]
# Prints the seconds taken, then the answers, one number to a line.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2])

seconds <- function(job, repeats) {
  job()
  min(replicate(repeats, { began <- Sys.time(); job(); as.numeric(Sys.time() - began, units = "secs") }))
}

if (arguments[1] == "reml") {
  suppressMessages(library(lme4))
  for (level in c("a", "b", "c")) table[[level]] <- factor(table[[level]])
  job <- function() suppressMessages(suppressWarnings(lmer(x ~ 1 + (1 | a / b / c), table)))
  taken <- seconds(job, if (nrow(table) > 1000) 2 else 15)
  variances <- as.data.frame(VarCorr(job()))$vcov
  answers <- variances[c(3, 2, 1, 4)]
} else if (arguments[1] == "counts") {
  suppressMessages(suppressWarnings(library(glmmTMB)))
  for (level in c("a", "b")) table[[level]] <- factor(table[[level]])
  fit <- NULL
  job <- function() fit <<- glmmTMB(x ~ 1 + (1 | a / b), table, family = poisson)
  taken <- seconds(job, if (nrow(table) > 1000) 1 else 5)
  answers <- cumsum(unlist(VarCorr(fit)$cond))
} else if (arguments[1] == "years") {
  suppressMessages(suppressWarnings(library(glmmTMB)))
  for (level in c("site", "plot", "year")) table[[level]] <- factor(table[[level]])
  model <- if (nlevels(table$plot) > 1) {
    x ~ (1 | site) + (1 | site:plot) + (1 | year) + (1 | site:year) + (1 | site:plot:year)
  } else {
    x ~ (1 | site) + (1 | year) + (1 | site:year)
  }
  fit <- NULL
  job <- function() fit <<- glmmTMB(model, table, family = poisson)
  taken <- if (nrow(table) > 1000) system.time(job())[["elapsed"]] else seconds(job, 5)
  answers <- unlist(VarCorr(fit)$cond)
} else {
  suppressMessages({ library(deSolve); library(minpack.lm) })
  counts <- as.matrix(read.csv(arguments[3], header = FALSE))
  log_final <- function(initial, grazers, b, h) {
    rate <- function(t, R, p) list(0.0811 * R * (1 - R / 869.6) - b * R^2 / (1 + b * h * R^2) * grazers)
    log(ode(initial, c(0, 25), rate, NULL, rtol = 1e-8, atol = 1e-8)[2, -1])
  }
  refit <- function(rows, start) {
    coef(nlsLM(log(final) ~ log_final(initial, C, b * 1e-5, h), rows, start = start, lower = c(0, 0)))
  }
  start <- refit(table, c(b = 1, h = 1))
  began <- Sys.time()
  answers <- apply(counts, 1, function(drawn) refit(table[rep(seq_along(drawn), drawn), ], start))
  taken <- as.numeric(Sys.time() - began, units = "secs")
  answers <- as.vector(answers * c(1e-5, 1))
}
writeLines(format(c(taken, answers), digits = 12))
