# Times an installed VAJointSurv on one reference case, from tables to Hessian, and prints JSON.
#
#   Rscript benchmarks/peer.R CASE THREADS TABLE=FILE...
#
# speed.py supplies the tables. Every tolerance and quadrature rule in the timed part is the package's default.

suppressPackageStartupMessages({
  library(survival)
  library(VAJointSurv)
})

line_in <- function(time, ...) poly_term(time, degree = 1, raw = TRUE, ...)
constant_in <- function(time) poly_term(time, degree = 0, raw = TRUE, intercept = TRUE)

pbc2_paper <- function(tables) {
  visits <- tables$pbc2[tables$pbc2$drug == "placebo", ]
  subjects <- visits[!duplicated(visits$id), ]
  marker <- function(formula) {
    marker_term(formula, id, visits, time_fixef = line_in(year), time_rng = line_in(year, intercept = TRUE))
  }
  list(
    markers = list(marker(log(serBilir) ~ 1), marker(albumin ~ 1), marker((0.1 * prothrombin)^-4 ~ 1)),
    events = list(surv_term(
      Surv(years, status2) ~ age, id, subjects,
      time_fixef = ns_term(years, knots = c(2, 4, 7), Boundary.knots = c(0, 14.5))
    )),
    independent_errors = TRUE
  )
}

pbc2_competing <- function(tables) {
  visits <- tables$pbc2
  with_chol <- visits[!is.na(visits$serChol), ]
  subjects <- visits[!duplicated(visits$id), ]
  list(
    markers = list(
      marker_term(
        log(serBilir) ~ age, id, visits,
        time_fixef = ns_term(year, knots = 3, Boundary.knots = c(0, 14.5)), time_rng = line_in(year, intercept = TRUE)
      ),
      marker_term(log(serChol) ~ 1, id, with_chol, time_fixef = line_in(year), time_rng = constant_in(year)),
      marker_term(albumin ~ 1, id, visits, time_fixef = line_in(year), time_rng = line_in(year, intercept = TRUE))
    ),
    events = list(
      surv_term(
        Surv(years, status == "dead") ~ age, id, subjects,
        time_fixef = stacked_term(line_in(years), weighted_term(line_in(years), age))
      ),
      surv_term(Surv(years, status == "transplanted") ~ age, id, subjects, time_fixef = line_in(years, use_log = TRUE))
    ),
    links = list(list(c(0L, 1L), 0L, -1L), list(0L, 0L, 0L)) # value is 0, slope 1 and area -1
  )
}

simulated_mean <- function(time) ns_term(time, knots = 1:4, Boundary.knots = c(0, 5))
simulated_baseline <- function(time) bs_term(time, knots = c(0.25, 0.6, 1.2, 2, 3), Boundary.knots = c(0, 5))
random_spline <- function(time) ns_term(time, knots = 2, Boundary.knots = c(0, 5), intercept = TRUE)

one_marker <- function(visits, subjects, link) {
  list(
    markers = list(marker_term(y1 ~ x1, id, visits, time_fixef = simulated_mean(t), time_rng = random_spline(t))),
    events = list(surv_term(Surv(stop, event) ~ z + x1, id, subjects, time_fixef = simulated_baseline(stop))),
    links = list(list(link))
  )
}

two_markers <- function(visits, subjects, gaps, random) {
  marker <- function(formula) marker_term(formula, id, visits, time_fixef = simulated_mean(t), time_rng = random(t))
  list(
    markers = list(marker(y1 ~ x1), marker(y2 ~ x2)),
    events = list(
      surv_term(
        Surv(entry, stop, event) ~ z + x1 + x2, id, subjects,
        time_fixef = simulated_baseline(stop), delayed = entry > 0
      ),
      surv_term(Surv(start, stop, event) ~ 1, id, gaps, time_fixef = line_in(stop, use_log = TRUE), with_frailty = TRUE)
    )
  )
}

describe <- function(case, tables) {
  table <- function(part) tables[[paste0(case, "_", part)]]
  switch(case,
    pbc2_paper = pbc2_paper(tables),
    pbc2_competing = pbc2_competing(tables),
    sim_value = one_marker(table("visits"), table("subjects"), 0L),
    sim_slope = one_marker(table("visits"), table("subjects"), c(0L, 1L)),
    sim_multivariate = two_markers(table("visits"), table("subjects"), table("gaps"), random_spline),
    sim_delayed = two_markers(
      table("visits"), table("subjects"), table("gaps"), function(time) line_in(time, intercept = TRUE)
    ),
    stop("no model is written for the case ", case)
  )
}

# Zero-based positions of the off-diagonal part of the errors' Cholesky factor, which starts at zero.
error_covariances <- function(model) {
  n_markers <- length(model$markers)
  on_diagonal <- cumsum(seq_len(n_markers))
  as.integer(model$indices$vcovs$vcov_marker[-on_diagonal] - 1L)
}

set_up <- function(case, tables, threads) {
  parts <- describe(case, tables)
  model <- joint_ms_ptr(parts$markers, parts$events, max_threads = threads, ders = parts$links)
  list(model = model, mask = if (isTRUE(parts$independent_errors)) error_covariances(model) else integer())
}

# Panels of Gauss-Legendre nodes after t = u^3, which removes the singularity of a log(t) baseline.
fine_time_rule <- function(n_panels = 8L) {
  rule <- SimSurvNMarker::get_gl_rule(50L)
  u <- c(outer((rule$node + 1) / 2, seq_len(n_panels) - 1, "+")) / n_panels
  list(node = u^3, weight = 3 * u^2 * rule$weight / (2 * n_panels))
}

hermite_rule <- function(n_nodes) {
  rule <- lme4::GHrule(n_nodes) # for the standard normal density; the package wants exp(-x^2)
  list(node = rule[, "z"] / sqrt(2), weight = rule[, "w"] * sqrt(pi))
}

# The two rules are refined one at a time and their small corrections added: both at once would take minutes.
# One thread: without its cache and on two, the peer gave values that differed between runs by up to 0.9.
fine_bound <- function(model, par) {
  bound <- function(...) -joint_ms_lb(model, par, n_threads = 1L, cache_expansions = FALSE, ...)
  bound(quad_rule = fine_time_rule()) + bound(gh_quad_rule = hermite_rule(8L)) - bound()
}

time_case <- function(case, tables, threads) {
  now <- function() proc.time()[["elapsed"]]
  started <- now()
  problem <- set_up(case, tables, threads)
  start <- joint_ms_start_val(problem$model, mask = problem$mask)
  fit <- joint_ms_opt(problem$model, start, mask = problem$mask)
  fitted <- now()
  joint_ms_hess(problem$model, fit$par)
  finished <- now()
  list(
    seconds = finished - started,
    of_which_hessian = finished - fitted,
    llf_at_defaults = -fit$value,
    llf_fine = fine_bound(problem$model, fit$par),
    converged = as.logical(fit$convergence),
    version = as.character(packageVersion("VAJointSurv")),
    r_version = as.character(getRversion()),
    blas = basename(extSoftVersion()[["BLAS"]])
  )
}

# Written out so that the benchmark needs no package beyond the peer's own dependencies.
as_json <- function(fields) {
  text <- vapply(fields, function(x) {
    if (is.character(x)) return(encodeString(x, quote = '"'))
    if (is.logical(x)) return(tolower(x))
    if (is.finite(x)) sprintf("%.12g", x) else "null"
  }, "")
  paste0("{", paste0('"', names(fields), '": ', text, collapse = ", "), "}")
}

main <- function(arguments) {
  if (length(arguments) < 3) stop("usage: Rscript peer.R CASE THREADS TABLE=FILE...")
  pairs <- arguments[-(1:2)]
  tables <- setNames(lapply(sub("^[^=]*=", "", pairs), read.csv), sub("=.*", "", pairs))
  writeLines(as_json(time_case(arguments[1], tables, as.integer(arguments[2]))))
}

if (sys.nframe() == 0) main(commandArgs(trailingOnly = TRUE))
