// Converts the reply in the first argument as Grafana's JSON plugins do, and prints the frames.

import { createRequire } from "node:module";
import process from "node:process";

const { toDataFrame, getFieldDisplayName } = createRequire(import.meta.url)("@grafana/data");

const frames = JSON.parse(process.argv[2]).map(toDataFrame);
const described = frames.map((frame) => ({
  refId: frame.refId,
  notices: frame.meta?.notices,
  fields: frame.fields.map((field) => ({
    name: getFieldDisplayName(field, frame, frames),
    type: field.type,
    labels: field.labels,
    unit: field.config.unit,
    values: field.values,
  })),
}));
process.stdout.write(JSON.stringify(described));
