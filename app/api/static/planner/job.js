// Submitting a procurement, and following it to its end.
import { json, refusal } from "./api.js";
import { all, one } from "./form.js";

const PAUSE_MS = 2000;
const figure = (value) => value.toLocaleString("en", { maximumFractionDigits: 2 });

export async function procure(request) {
  let job = await json("request", "/v1/procurements", { method: "POST", body: JSON.stringify(request) });
  const path = `/v1/procurements/${job.id}`, state = one("#state"), bar = one("progress"), cancel = one("#cancel");
  cancel.onclick = () => json("job", `${path}/cancel`, { method: "POST" }).catch(wait);
  cancel.hidden = bar.hidden = false;
  try {
    while (["queued", "running"].includes(job.state)) {
      const { done, total } = job.progress;
      Object.assign(bar, { max: total, value: done });
      const words = job.state === "queued" ? "Queued" : `${done} of ${total} intervals solved`;
      if (state.textContent !== words) state.textContent = words;
      job = (await json("job", `${path}?wait=1`).catch(wait)) ?? job;
    }
  } finally {
    if (document.activeElement === cancel) one("#procure").focus();
    cancel.hidden = bar.hidden = true;
  }
  if (job.state === "failed") throw refusal("job", `The procurement failed. ${job.error}`);
  state.textContent = job.state === "cancelled" ? "Cancelled." : "Done.";
  if (job.state === "succeeded") showOutcome(path, job.totals);
}

/** The job outlives a lost connection, so only a refusal ends the wait. */
async function wait(error) {
  if (error.status < 500) throw error;
  one("#state").textContent = "The service does not answer. Trying again…";
  await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
}

function showOutcome(path, totals) {
  const outcome = one("#outcome"), { infeasible_intervals: infeasible, failed_intervals: failed } = totals;
  const unsolved = infeasible || failed ? `Not all intervals are solved: ${infeasible} infeasible, ${failed} failed. ` : "";
  const bought = totals.selections
    ? `It buys ${figure(totals.curtailment_kwh)} kWh of curtailment and ${figure(totals.reactive_kvarh)} kvarh, for payments of ${figure(totals.payments)}.`
    : "Nothing is bought.";
  Object.assign(one("p", outcome), { textContent: unsolved + bought, className: unsolved && "alert" });
  for (const link of all("a", outcome)) link.href = `${path}/${link.dataset.path}`;
  outcome.hidden = false;
  if (document.activeElement === one("#procure")) one("a", outcome).focus();
}
