# Reference values for the multiplicative recursion, from R's forecast package at fixed parameters.
#
#     Rscript tests/models/reference/dshw.R > tests/models/reference/dshw.json

set.seed(1)
hour <- 0:359
# Multiples of 1/8 are exact in the timeline's single precision.
load <- (200 + hour / 20) * (1 + 0.2 * sin(2 * pi * hour / 24)) * (1 + 0.1 * cos(2 * pi * hour / 168))
load <- round(8 * (load + arima.sim(list(ar = 0.7), length(hour), sd = 3))) / 8
parameters <- c(0.2, 0.03, 0.15, 0.25, 0.6)
fit <- forecast::dshw(
  as.numeric(load), 24, 168, h = 48,
  alpha = parameters[1], beta = parameters[2], gamma = parameters[3], omega = parameters[4], phi = parameters[5]
)

fields <- list(
  parameters = parameters, level = fit$model$l0, trend = fit$model$b0,
  daily = fit$model$s20[1:24], weekly = fit$model$s10,
  load = load, fitted = fit$fitted, forecast = fit$mean
)
rows <- sapply(fields, function(values) paste(sprintf("%.11g", values), collapse = ", "))
cat("{\n", paste0('  "', names(fields), '": [', rows, "]", collapse = ",\n"), "\n}\n", sep = "")
