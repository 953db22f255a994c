# 95% intervals for the first two coefficients of each sample in a binary file.
# Usage: Rscript peer_intervals.R METHOD INPUT OUTPUT ROWS COLUMNS SAMPLES Q
args <- commandArgs(trailingOnly = TRUE)
method <- args[1]
n <- as.integer(args[4])
k <- as.integer(args[5])
count <- as.integer(args[6])
q <- as.numeric(args[7])
suppressMessages(library(if (method == "conquer") "conquer" else "quantreg", character.only = TRUE))

interval <- switch(method,
  rank = function(x, y) rq.fit.br(x, y, tau = q, alpha = 0.05, ci = TRUE, iid = FALSE)$coefficients[1:2, 2:3],
  conquer = function(x, y) conquer(x[, -1, drop = FALSE], y, tau = q, ci = "asymptotic")$asyCI[1:2, ]
)

input <- file(args[2], "rb")
ends <- matrix(NA_real_, 4, count)
for (i in seq_len(count)) {
  data <- matrix(readBin(input, "double", n * (k + 1)), n)
  ends[, i] <- tryCatch(c(t(suppressWarnings(interval(data[, -1], data[, 1])))), error = function(e) NA_real_)
}
close(input)
writeBin(c(ends), args[3])
