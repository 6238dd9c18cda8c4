# lmtp's sequentially doubly robust estimates for the cases of lmtp_cases.py, which says how to run this.
# R and lmtp come from conda-forge: micromamba create -n lmtp -c conda-forge r-lmtp
suppressMessages(library(lmtp))

arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
cases <- if (length(arguments) > 1) arguments[-1] else c("complete", "censored", "doses")
rules <- list(
  always = function(data, trt) rep(1, nrow(data)),
  if_severe = function(data, trt) data[[sub("a_", "severe_", trt)]]
)
learners <- c("SL.glm", "SL.glm.interaction")
control <- lmtp_control(.learners_outcome_folds = 3, .learners_trt_folds = 3)

show <- function(case, rule, fit) {
  cat(sprintf("%s %s estimate %.4f standard error %.4f\n", case, rule, fit$estimate@x, fit$estimate@std_error))
}

cat("lmtp", format(packageVersion("lmtp")), "\n")
for (case in setdiff(cases, "doses")) {
  data <- read.csv(file.path(folder, paste0(case, ".csv")))
  # Linear models cannot express the rule's threshold in the density ratio without these.
  data$severe_1 <- as.numeric(data$severity_1 > 0)
  data$severe_2 <- as.numeric(data$severity_2 > 0)
  for (rule in names(rules)) {
    set.seed(1)
    fit <- lmtp_sdr(
      data, trt = c("a_1", "a_2"), outcome = "y", baseline = "frailty",
      time_vary = list(c("severity_1", "severe_1"), c("severity_2", "severe_2")),
      cens = if (case == "censored") c("seen_1", "seen_2"),
      shift = rules[[rule]], mtp = FALSE, outcome_type = "continuous",
      learners_outcome = learners, learners_trt = learners, folds = 5, control = control
    )
    show(case, rule, fit)
  }
}

if ("doses" %in% cases) {
  data <- read.csv(file.path(folder, "doses.csv"))
  doses <- paste0("a_", 1:3)
  # As factors, so that a linear model can give each level its own density ratio.
  data[doses] <- lapply(data[doses], factor, levels = 0:3)
  for (step in c(1, -1)) {
    shift <- function(data, trt) factor(pmin(pmax(as.numeric(data[[trt]]) - 1 + step, 0), 3), levels = 0:3)
    set.seed(1)
    fit <- lmtp_sdr(
      data, trt = doses, outcome = "y", baseline = "frailty",
      time_vary = as.list(paste0("severity_", 1:3)), cens = paste0("seen_", 1:3),
      shift = shift, mtp = TRUE, outcome_type = "continuous",
      learners_outcome = learners, learners_trt = learners, folds = 5, control = control
    )
    show("doses", sprintf("%+d", step), fit)
  }
}
