# Rscript survival.R, in this folder: R's curves, restricted means and Cox fits on the weights of survival.csv.
library(survival)
cohort <- read.csv("survival.csv")
cohort$arm <- factor(cohort$arm)
values <- list(version = as.character(packageVersion("survival")))
for (design in c("matching", "matching_att", "weighting")) {
  cohort$w <- cohort[[design]]
  used <- cohort[cohort$w > 0, ]
  arms <- lapply(split(used, used$arm), function(own) {
    single <- survfit(Surv(time, status > 0) ~ 1, own, weights = w, robust = TRUE)
    competing <- survfit(Surv(time, factor(status, 0:2)) ~ 1, own, weights = w)
    list(
      time = single$time, survival = single$surv, incidence = competing$pstate[, 2],
      survival_error = summary(single, censored = TRUE)$std.err, incidence_error = competing$std.err[, 2],
      mean = summary(single, rmean = 20.5)$table[["rmean"]],
      lost = summary(competing, rmean = 20.5)$table[2, "rmean"]
    )
  })
  cox <- function(formula, ties) {
    environment(formula) <- environment()
    fit <- coxph(formula, used, weights = w, ties = ties, robust = TRUE, eps = 1e-12, toler.chol = 1e-14)
    list(coefficients = unname(coef(fit)), errors = sqrt(diag(fit$var)))
  }
  values[[design]] <- list(
    arms = arms,
    any = sapply(c("efron", "breslow"), cox, formula = Surv(time, status > 0) ~ arm, simplify = FALSE),
    cause = sapply(c("efron", "breslow"), cox, formula = Surv(time, status == 1) ~ arm, simplify = FALSE)
  )
}
writeLines(jsonlite::toJSON(values, digits = NA, auto_unbox = TRUE), "survival.json")
