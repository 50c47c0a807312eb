# One curve by lmtp_sdr with GLMs. lmtp.py writes the wide table, whose columns are named as in a_1 and y_1.
# Usage: Rscript lmtp.R WIDE.csv CURVE.csv KIND POLICY SEED
suppressPackageStartupMessages(library(lmtp))
arguments <- commandArgs(trailingOnly = TRUE)
wide <- read.csv(arguments[1])
kind <- arguments[3]
policy <- arguments[4]
set.seed(as.integer(arguments[5]))

steps <- seq_len(sum(startsWith(names(wide), "a_")))
columns <- function(name, steps) if (paste0(name, "_1") %in% names(wide)) paste0(name, "_", steps)
shifts <- list(
  always = static_binary_on,
  raise = function(data, trt) data[[trt]] + 0.3,
  lower = function(data, trt) data[[trt]] - (data[[trt]] >= 2)
)
shared <- list(
  data = wide, baseline = if ("w" %in% names(wide)) "w", shift = shifts[[policy]], mtp = policy != "always", folds = 5,
  # One learner leaves the super learner nothing to choose, so its inner folds would only cost lmtp time.
  control = lmtp_control(.learners_outcome_folds = 2, .learners_trt_folds = 2)
)

risk_curve <- function() {
  fits <- do.call(lmtp_survival, c(shared, list(
    trt = columns("a", steps), outcomes = columns("y", steps), time_vary = as.list(columns("l", steps)),
    cens = columns("seen", steps), compete = columns("rival", steps), estimator = "lmtp_sdr"
  )))
  with(tidy(fits), data.frame(estimate = 1 - estimate, std.error, conf.low = 1 - conf.high, conf.high = 1 - conf.low))
}

mean_at <- function(last) {
  history <- lapply(seq_len(last), function(step) c(columns("l", step), if (step > 1) columns("y", step - 1)))
  tidy(do.call(lmtp_sdr, c(shared, list(
    trt = columns("a", seq_len(last)), outcome = columns("y", last), time_vary = history, outcome_type = kind
  ))))
}

spent <- system.time(curve <- if (kind == "survival") risk_curve() else do.call(rbind, lapply(steps, mean_at)))
curve$seconds <- spent[["user.self"]] + spent[["sys.self"]]
curve$version <- as.character(packageVersion("lmtp"))
write.csv(curve, arguments[2], row.names = FALSE)
