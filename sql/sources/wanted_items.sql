-- One row per item that the cohort uses. The chart and the laboratory are cut down to these as they are read.
CREATE TABLE wanted_items AS
WITH items AS (
    SELECT source_table, itemid FROM measurement_items
    UNION
    SELECT source_table, itemid FROM fluid_items
    UNION
    SELECT source_table, itemid FROM vasopressor_items
    UNION
    SELECT 'outputevents' AS source_table, itemid FROM output_items
)

SELECT source_tables.source_table, items.itemid
FROM items
INNER JOIN source_tables ON items.source_table = source_tables.items_of;
