"""The definition: joins and aggregations on one row for each link, all in the JVM."""
