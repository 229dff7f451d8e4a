// Follows the node, and says so plainly when it is in trouble or out of reach.

import { Refusal, follow } from "./feed.js";
import { Panels } from "./panels.js";
import { Waterfall } from "./waterfall.js";
import { $, reason, some, write } from "./words.js";

const waterfall = new Waterfall(), panels = new Panels();
let node = "", heardAt = null;

function announce(status, text = "", mild = false) {
  write($("status"), status);
  $("status").className = mild ? "warning" : text ? "" : "live";
  write($("banner"), text);
  Object.assign($("banner"), { hidden: !text, className: mild ? "warning" : "" });
  document.body.classList.toggle("lost", status === "no contact");
  document.title = [text && status, node, "cradio"].filter(Boolean).join(" · ");
}

function trouble(frame) {
  const silence = frame.layout.links.length ? " No link may send." : "";
  if (frame.stalled) return ["stalled", `The node's slots have stalled.${silence}`];
  if (frame.hold) return ["waiting", `${frame.hold[0].toUpperCase()}${frame.hold.slice(1)}.`, true];
  if (frame.deaf && !(frame.why_silent && frame.why_missed === "blocked")) {
    const cause = frame.why_down ?? (frame.why_missed && reason(frame.why_missed));
    const why = cause ? ` (${cause})` : "";
    return ["deaf", `The node is deaf: it observes no slots${why}.${silence}`];
  }
  if (frame.why_silent) return ["blocked", `Blocked: ${frame.why_silent}.`, true];
  if (!frame.source_up) return ["source down", `The source is down${frame.why_down ? `: ${frame.why_down}` : ""}.`, true];
  const down = frame.sensors.filter((sensor) => sensor.required && !sensor.up).map((sensor) => sensor.name);
  if (down.length) return ["sensor down", `No grants on the channels of these sensors, which are down: ${down.join(", ")}.`, true];
  if (frame.rules.some((rule) => rule.permit_left === 0)) return ["expired", "A permit has ended, so its channels get no grant.", true];
  return ["live"];
}

follow(
  (frame) => {
    [node, heardAt] = [frame.node, new Date()];
    document.querySelector("main").hidden = false;
    write($("node"), node);
    const { channels, links } = frame.layout;
    const size = some(channels.length, "channel") + (links.length ? `, ${some(links.length, "link")}` : "");
    const phase = frame.phase === frame.policy.split(":")[0] ? "" : `, phase ${frame.phase}`;
    write($("about"), `${frame.source} · ${size} · ${frame.policy}${phase}`);
    announce(...trouble(frame));
    panels.show(frame);
    waterfall.show(frame);
  },
  (error) => {
    const what = error instanceof Refusal ? error.message : "This page has lost the node.";
    const stale = heardAt ? ` What is shown is from ${heardAt.toLocaleString()}.` : "";
    announce("no contact", `${what}${stale} Trying again.`);
  },
);
