# Writes exact_fits.csv: Rscript tests/reference/exact_fits.R > tests/reference/exact_fits.csv
# The committed output is from quantreg 5.94 on R 4.2.2.
suppressMessages(library(quantreg))
data(engel)
models <- list(
  engel = list(foodexp ~ income, engel),
  stackloss = list(stack.loss ~ Air.Flow + Water.Temp + Acid.Conc., stackloss)
)

cat("data,weighting,q,loss,params\n")
for (name in names(models)) {
  frame <- models[[name]][[2]]
  row <- seq_len(nrow(frame))
  weightings <- list(none = rep(1, nrow(frame)), root = sqrt(row), counts = row %% 4)
  for (weighting in names(weightings)) {
    frame$w <- weightings[[weighting]]
    kept <- frame[frame$w > 0, ]
    for (q in c(0.1, 0.25, 0.5, 0.75, 0.9)) {
      fit <- rq(models[[name]][[1]], tau = q, data = kept, weights = w)
      r <- model.response(fit$model) - model.matrix(models[[name]][[1]], kept) %*% coef(fit)
      loss <- sum(kept$w * r * (q - (r < 0)))
      params <- paste(sprintf("%.15g", coef(fit)), collapse = " ")
      cat(sprintf("%s,%s,%g,%.15g,%s\n", name, weighting, q, loss, params))
    }
  }
}
