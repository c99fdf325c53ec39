# Data frames to and from Polars, for use through reticulate. See docs/guide/from-r.md.
# Columns travel as bytes, so neither pandas nor reticulate's own support for NumPy is needed.

# A data frame as a table for jmh_polars, with its factors' levels in their order, its dates and its missing values.
jmh_table <- function(frame) {
  pl <- reticulate::import("polars", convert = FALSE)
  np <- reticulate::import("numpy", convert = FALSE)
  numbers <- function(x) pl$Series(np$frombuffer(writeBin(as.double(x), raw()))$copy())$fill_nan(NULL)
  labels <- function(x, type) {
    pl$Series(as.list(enc2utf8(levels(x))), dtype = type)$gather(numbers(as.integer(x) - 1L)$cast(pl$UInt32))
  }
  column <- function(x, name) {
    if (inherits(x, "integer64")) x <- as.character(x)
    if (NCOL(x) != 1 || !(is.numeric(x) || is.logical(x) || inherits(x, c("character", "factor", "Date", "POSIXt")))) {
      stop("The column '", name, "' is a ", class(x)[1], ". Leave it out, or make numbers, text, a factor or dates of it.",
           call. = FALSE)
    }
    if (is.factor(x)) {
      x <- factor(x, levels(x))  # a level that is NA becomes a missing value
      labels(x, pl$Enum(as.list(enc2utf8(levels(x)))))
    } else if (is.character(x)) {
      labels(factor(x, unique(x)), pl$String)
    } else if (inherits(x, "Date")) {
      numbers(floor(unclass(x)))$cast(pl$Int32, strict = FALSE)$cast(pl$Date)
    } else if (inherits(x, "POSIXt")) {  # by the clock that R prints
      labels(factor(format(x, "%Y-%m-%d %H:%M:%S")), pl$String)$str$to_datetime("%Y-%m-%d %H:%M:%S")
    } else if (is.logical(x)) {
      numbers(x)$cast(pl$Boolean)
    } else {  # R keeps ids and codes as doubles
      x <- as.double(unclass(x))
      if (all(x == round(x) & abs(x) < 2^53, na.rm = TRUE)) numbers(x)$cast(pl$Int64) else numbers(x)
    }
  }
  pl$DataFrame(unname(Map(function(x, name) column(x, name)$alias(enc2utf8(name)), frame, names(frame))))
}

# Any table that jmh_polars returns, as a data frame.
as.data.frame.polars.dataframe.frame.DataFrame <- function(x, ...) {
  pl <- reticulate::import("polars", convert = FALSE)
  python <- reticulate::import_builtins(convert = FALSE)
  numbers <- function(series) {
    bytes <- reticulate::py_to_r(python$bytearray(series$cast(pl$Float64)$to_numpy()$tobytes()))
    readBin(bytes, "double", length(bytes) / 8)
  }
  text <- function(series) as.character(reticulate::py_to_r(series$cast(pl$String)$fill_null("")$to_list()))
  column <- function(series) {
    type <- reticulate::py_str(series$dtype$base_type())
    values <- switch(sub("[0-9]+$", "", type),
      Float = numbers(series),
      Int = , UInt = if (any(abs(numbers(series)) >= 2^53, na.rm = TRUE)) text(series) else numbers(series),
      Boolean = numbers(series) == 1,
      Date = .Date(numbers(series$to_physical())),
      Datetime = .POSIXct(numbers(series$dt$epoch("ms")) / 1000, "UTC"),
      Enum = factor(text(series), text(series$dtype$categories)),
      text(series)
    )
    values[numbers(series$is_null()) == 1] <- NA
    values
  }
  frame <- pl$DataFrame(x)
  names <- as.character(reticulate::py_to_r(frame$columns))
  list2DF(stats::setNames(lapply(names, function(name) column(frame$get_column(name))), names))
}
