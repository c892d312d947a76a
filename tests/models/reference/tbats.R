# Regenerates tbats.json with R's `forecast`: run `Rscript tbats.R` in this folder.
# The series is made up, and the parameters and seeds are fixed: nothing is estimated.
suppressMessages(library(forecast))

set.seed(1)
t <- 1:60
y <- round(50 + 0.1 * t + 8 * sin(2 * pi * t / 7) + 4 * cos(2 * pi * t / 17.5) + rnorm(60), 2)
periods <- c(7, 17.5)
counts <- c(3L, 2L)
gamma1 <- c(0.02, 0.01)
gamma2 <- c(-0.01, 0.015)

reference <- function(power, alpha, beta, phi, ar, ma, level, slope, seasons) {
  gamma <- matrix(rep(c(rbind(gamma1, gamma2)), rep(counts, each = 2)), nrow = 1)
  w <- .Call("makeTBATSWMatrix", phi, counts, ar, ma, 2L * sum(counts), PACKAGE = "forecast")
  F <- forecast:::makeTBATSFMatrix(alpha, beta, phi, periods, counts, gamma, ar, ma)
  g <- matrix(c(alpha, beta, gamma, if (length(ar)) c(1, 0 * ar[-1]), if (length(ma)) c(1, 0 * ma[-1])))
  seed <- matrix(c(level, slope, seasons, 0 * ar, 0 * ma))
  if (!is.null(power)) attr(power, "biasadj") <- FALSE
  run <- forecast:::calcModel(if (is.null(power)) y else BoxCox(y, power), seed, F, g, w)
  model <- structure(list(
    lambda = power, alpha = alpha, beta = beta, damping.parameter = phi, gamma.one.values = gamma1,
    gamma.two.values = gamma2, ar.coefficients = ar, ma.coefficients = ma, variance = 1, x = run$x,
    seasonal.periods = periods, k.vector = counts, y = ts(y), p = length(ar), q = length(ma),
    fitted.values = ts(c(run$y.hat)), errors = ts(c(run$e))
  ), class = c("tbats", "bats"))
  values <- list(
    loads = y, periods = periods, counts = counts, gamma1 = gamma1, gamma2 = gamma2, power = power, alpha = alpha,
    beta = beta, phi = phi, ar = ar, ma = ma, level = level, slope = slope, seasons = seasons,
    errors = c(run$e), forecasts = c(forecast(model, h = 24)$mean)
  )
  arrays <- sapply(values, function(v) paste(sprintf("%.12g", v), collapse = ", "))
  paste0("{\n", paste0('  "', names(values), '": [', arrays, "]", collapse = ",\n"), "\n}")
}

# For each period, its s and then its s*.
seasons <- c(6, 0.5, -0.3, 5, -0.4, 0.2, 3.5, 0.3, -1, 0.1)
cases <- c(
  plain = reference(NULL, 0.3, NULL, NULL, NULL, NULL, 50, NULL, seasons),
  log = reference(0, 0.2, NULL, NULL, 0.6, NULL, 3.9, NULL, seasons / 50),
  everything = reference(0.4, 0.25, 0.03, 0.9, c(0.5, -0.2, 0.1), c(0.3, 0.15), 9.5, 0.02, seasons / 10)
)
writeLines(paste0("{", paste0('"', names(cases), '": ', cases, collapse = ",\n"), "}"), "tbats.json")
