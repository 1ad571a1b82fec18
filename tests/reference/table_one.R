# Writes table_one.json: MatchIt's summary for arm A against arm B of trial.csv. Run it from this folder.
suppressMessages({library(MatchIt); library(jsonlite)})
d <- subset(read.csv("trial.csv"), arm != "C")
d$treated <- as.integer(d$arm == "A")
model <- treated ~ age + bmi + pain + female
rows <- c("age", "bmi", "pain", "female", "smoker", "band")

describe <- function(fit) {
  found <- summary(fit, addlvariables = ~ smoker + band, data = d, pair.dist = FALSE)
  part <- function(table) lapply(
    c(A = "Means Treated", B = "Means Control", difference = "Std. Mean Diff.", ratio = "Var. Ratio", ks = "eCDF Max"),
    function(column) unname(table[rows, column]))
  list(before = part(found$sum.all), after = part(found$sum.matched),
       units = unname(found$nn[c("All", "Matched"), c("Treated", "Control")]),
       effective = unname(found$nn[c("All (ESS)", "Matched (ESS)"), c("Treated", "Control")]))
}

# MatchIt has no inverse probability weights of its own, so they replace those of a stratification.
# Its summary multiplies them by the sampling weights.
sampled <- function() {
  p <- fitted(glm(model, quasibinomial, d, weights = band, control = list(epsilon = 1e-14)))
  fit <- matchit(model, d, method = "cem", cutpoints = 2, s.weights = d$band)
  fit$weights[] <- p / ifelse(d$treated == 1, p, 1 - p)
  fit
}

cases <- list(matching = describe(matchit(model, d, distance = "euclidean", replace = TRUE, ratio = 2)),
              sampled = describe(sampled()))
write_json(list(version = as.character(packageVersion("MatchIt")), cases = cases), "table_one.json",
           auto_unbox = TRUE, digits = I(12), na = "null")
