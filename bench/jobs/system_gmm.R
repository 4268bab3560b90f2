suppressMessages(library(plm))

panel <- read.csv("panel.csv")
seconds <- system.time({
  fit <- pgmm(y ~ lag(y, 1) + x | lag(y, 2:99) + lag(x, 2:99), panel, index = c("id", "year"),
              effect = "twoways", model = "twosteps", transformation = "ld")
  table <- summary(fit, robust = TRUE)$coefficients
})[["elapsed"]]
cat("answer", format(c(table[1:2, 1], table[1:2, 2], seconds), digits = 15), "\n")
