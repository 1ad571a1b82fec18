# Writes options.json: R's Matching under each choice of Var.calc, sample and BiasAdjust, for arm A against arm B of
# trial.csv. Run it from this folder.
suppressMessages({library(Matching); library(jsonlite)})
d <- subset(read.csv("trial.csv"), arm != "C")
sets <- list(continuous = c("age", "bmi", "pain", "female"), tied = c("female", "smoker", "band"))
cases <- expand.grid(covariates = names(sets), estimand = c("ATT", "ATE"), M = c(1, 3), Var.calc = c(0, 2),
                     sample = c(FALSE, TRUE), BiasAdjust = c(FALSE, TRUE), stringsAsFactors = FALSE)
run <- function(X, ...) {
  fit <- Match(Y = d$y, Tr = d$arm == "A", X = X, ...)
  c(estimate = fit$est[1], std_error = fit$se)
}
found <- sapply(seq_len(nrow(cases)), function(i) {
  do.call(run, c(list(d[sets[[cases$covariates[i]]]], Weight = 2, distance.tolerance = 1e-12), cases[i, -1]))
})
write_json(list(version = as.character(packageVersion("Matching")), covariates = sets, cases = cbind(cases, t(found)),
                default = run(d[sets$continuous]),
                caliper = run(d[sets$continuous], caliper = 0.8, BiasAdjust = TRUE)),
           "options.json", auto_unbox = TRUE, digits = 14)
