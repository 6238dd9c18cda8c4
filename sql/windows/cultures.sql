-- One row per admission and time at which a culture was taken, whatever its specimen or result.
-- One with a date alone stands at the start of that day, but only at its end is it certain to have been taken.
CREATE TABLE cultures AS
SELECT hadm_id, taken_at, IF(is_date_only, END_OF_DAY(taken_at), taken_at) AS taken_by FROM culture_records
UNION
SELECT hadm_id, taken_at, taken_at AS taken_by FROM charted_cultures
WHERE NOT is_unticked;
