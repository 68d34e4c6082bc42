/** The header in which a message of a stream carries what a filter looks for. */
export const FILTER_VALUE = "x-stream-filter-value"
