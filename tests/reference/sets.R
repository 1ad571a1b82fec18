# Writes sets.json: MatchIt's donors, for one arm of trial.csv against others. Run it from this folder.
# Rows are counted from 0 in the table of those arms.
suppressMessages({library(MatchIt); library(jsonlite)})
model <- treated ~ age + bmi + pain + female
cases <- list()
add <- function(treated, control, options, link = qlogis, ...) {
  d <- subset(read.csv("trial.csv"), arm %in% c(treated, control))
  rownames(d) <- seq_len(nrow(d)) - 1
  d$treated <- as.integer(d$arm == treated)
  score <- link(fitted(glm(model, binomial, d, control = list(epsilon = 1e-14))))
  donors <- suppressWarnings(matchit(model, d, distance = score, ...))$match.matrix
  donors <- donors[!is.na(donors[, 1]), , drop = FALSE]
  cases[[length(cases) + 1]] <<- list(reference = treated, others = I(control), options = options,
                                      targets = as.integer(rownames(donors)), donors = apply(donors, 2, as.integer))
}
for (order in c("largest", "closest")) for (arms in list(c("A", "C"), c("C", "B"))) {  # too few donors, and enough
  both <- function(options, ...) add(arms[1], arms[2], c(options, order = order), m.order = order, ...)
  both(list())
  both(list(caliper = 0.1), caliper = 0.1)
  both(list(exact = "smoker"), exact = ~smoker)
  both(list(exact = "smoker", caliper = 0.2), exact = ~smoker, caliper = 0.2)
  both(list(caliper = list(age = 5, scores = 0.3)), caliper = c(0.3, age = 5), std.caliper = c(TRUE, FALSE))
  both(list(probability = TRUE), link = identity)
}
add("A", c("B", "C"), list(matches = 2), ratio = 2)
add("A", c("B", "C"), list(matches = 2, order = "closest"), ratio = 2, m.order = "closest")
add("A", "C", list(replace = TRUE, caliper = list(bmi = 0.5)), replace = TRUE, caliper = c(bmi = 0.5), std.caliper = FALSE)
write_json(list(version = as.character(packageVersion("MatchIt")), cases = cases), "sets.json", auto_unbox = TRUE)
