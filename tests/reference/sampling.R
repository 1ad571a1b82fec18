# Writes sampling.json: Matching's estimates under weights, and a clustered survey regression on inverse probability weights.
library(Matching); library(survey); library(jsonlite)
d <- subset(read.csv("trial.csv"), arm != "C")
d$s <- 1 + (seq_len(nrow(d)) - 1) %% 5 / 2
d$a <- as.numeric(d$arm == "A")
d$cluster <- (seq_len(nrow(d)) - 1) %/% 2
matched <- function(estimand) Match(d$y, d$a, d[c("band", "female")], estimand = estimand, weights = d$s, distance.tolerance = 1e-12)$est[1]
p <- fitted(glm(a ~ age + bmi + pain + female, quasibinomial, d, weights = s, control = list(epsilon = 1e-14)))
d$w <- d$s / ifelse(d$a == 1, p, 1 - p)
fit <- svyglm(y ~ a, svydesign(~cluster, weights = ~w, data = d))
write_json(list(ATT = matched("ATT"), ATE = matched("ATE"), svyglm = unname(c(coef(fit)[2], SE(fit)[2]))), "sampling.json", digits = NA, auto_unbox = TRUE)
